"""The built-in components: competitions, operators, metrics, encoders and samplings.

`hooks.py` registers them. `geometry/` has the fast kernels under them, `learned/` has the trained
competitions and their training, and `qdax/` is the bridge to QDax.
"""
