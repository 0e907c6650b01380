"""Checks the user's data on its way in, and converts it to the arrays that the engine holds."""
