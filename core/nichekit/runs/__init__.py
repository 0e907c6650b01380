"""Runs a search from its first generation to its last, and holds its `Result`.

Start with `run` in api.py, and then the `Driver` in driver.py.
"""
