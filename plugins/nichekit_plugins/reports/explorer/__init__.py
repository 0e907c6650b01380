"""Packs a run's individuals into explore.html, where the scripts in templates/explorer show them.

page.py puts it together, individuals.py says who is on it, and columns.py what is known of each.
"""
