"""The pages of one run: report.html, explore.html, and population.csv for objects.

hooks.py connects them to the core. Matplotlib and Jinja are imported only when a page is drawn.
"""
