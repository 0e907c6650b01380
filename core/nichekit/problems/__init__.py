"""The user's own code and data, on their way in."""
