"""Advancing a search, and its result."""
