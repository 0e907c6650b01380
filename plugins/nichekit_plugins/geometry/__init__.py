"""Exact neighbour search and grids: the fast kernels under the competitions and metrics."""
