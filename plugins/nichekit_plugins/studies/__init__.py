"""Sweeps, and comparisons of runs with their statistics.

commands.py and api.py are the ways in. plan.py works out the variants, folder.py stores them,
dispatch.py runs their jobs, reading.py reads the results, and report.py writes the report.
"""
