"""Chooses the few individuals that a user takes home, and lists or draws them."""
