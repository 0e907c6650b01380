"""Meta-training: imitation for a warm start, then an evolution strategy over whole inner runs."""
