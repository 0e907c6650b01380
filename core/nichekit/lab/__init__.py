"""What drives the loop: configs, compiled programs, run folders and reports."""
