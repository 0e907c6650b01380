"""Tasks on Brax physics: any robot, and six that come ready."""
