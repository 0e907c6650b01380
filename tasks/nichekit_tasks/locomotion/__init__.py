"""Walker, Ant and Ant Blocks, on Brax physics."""
