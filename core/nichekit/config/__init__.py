"""Turns configs, bindings and arguments into a run that is ready to start.

Start with `RunSpec` in spec.py. No other folder knows gin.
"""
