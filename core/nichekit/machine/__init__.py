"""Deals with the machine and the process: limits, signals, forks, caches and compiler options."""
