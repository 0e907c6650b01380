"""Plugins: what they can implement, how they are found, and how they are checked."""
