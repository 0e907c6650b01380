"""Exact neighbour search and grids: the fast kernels under the competitions and metrics.

Start at `neighbours.py` for the search, and at `grids.py` for cells.
"""
