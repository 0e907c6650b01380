"""The Quality-Diversity loop, as pure JAX functions. It names no algorithm and touches no file.

Start with `Loop.step` in loop.py. Its phases are in phases.py, and the types in types.py.
"""
