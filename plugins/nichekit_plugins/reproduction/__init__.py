"""Reproduction operators. Each factory is registered under its name.

All take `parents` (`"uniform"`, `"above_median"` or `"tournament"`, by competition score),
`tournament_size`, and `bounds`, a `(low, high)` that genes are clipped to. A side of it, or a
step size, is a number, a list with one for each gene, or a dict like a genotype. None is no bound.
"""

from nichekit_plugins.reproduction.operators import crossover, gaussian, iso_line, polynomial

__all__ = ["crossover", "gaussian", "iso_line", "polynomial"]
