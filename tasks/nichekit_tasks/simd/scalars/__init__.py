"""Reads a jaxpr into a graph, by running it on NumPy arrays of nodes.

Reshapes, transposes, slices and constant gathers then cost nothing. `interpreter.py` walks the
jaxpr, and `values.py` says how types are held. Each other module has the `RULES` for one family of
primitives. A rule takes the equation and its operands, and returns the result's nodes.
"""

from nichekit_tasks.simd.scalars.interpreter import read

__all__ = ["read"]
