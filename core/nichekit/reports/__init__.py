"""The pages of runs and sweeps, from plain numbers."""
