"""`nichekit bench`, which judges competitions on a fixed suite of tasks.

suite.py reads the suite, timing.py measures a generation's cost, and judging.py runs and reports.
"""
