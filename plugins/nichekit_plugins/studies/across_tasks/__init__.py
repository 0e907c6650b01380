"""The summary of several methods over several tasks, as shares of a baseline's score.

estimates.py does the statistics, of_sweep.py takes the scores from a sweep, and report.py writes
them out with the help of figures.py and latex.py.
"""
