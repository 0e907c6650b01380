"""The pages of one run, and its listings: population.csv, and what `nichekit select` writes.

hooks.py connects them to the core. Matplotlib and Jinja are imported only when a page is drawn.
"""
