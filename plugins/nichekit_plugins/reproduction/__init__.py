"""Reproduction operators. Each factory is registered under its name.

All take `parents` (`"uniform"`, `"above_median"` or `"tournament"`, by competition score),
`tournament_size`, and `bounds`, a `(low, high)` that every gene is clipped to.
"""

from nichekit_plugins.reproduction.operators import crossover, gaussian, iso_line, polynomial

__all__ = ["crossover", "gaussian", "iso_line", "polynomial"]
