"""The loop, its types and its contracts. It needs only JAX and NumPy, and names no algorithm."""
