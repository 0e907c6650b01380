"""Kernels for a CPU, on NumPy arrays. Numba compiles them, and keeps the result on disk."""
