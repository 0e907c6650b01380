"""Arrays in, Matplotlib axes out."""

from nichekit.plots.points import scatter

__all__ = ["scatter"]
