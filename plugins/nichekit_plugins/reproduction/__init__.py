"""Reproduction operators. Each factory is registered under its name.

The four variations take `parents` (`"uniform"`, `"above_median"` or `"tournament"`, by competition
score), `tournament_size`, and `bounds`, a `(low, high)` that genes are clipped to. A side of it, or
a step size, is a number, a list with one for each gene, or a dict like a genotype.
None is no bound.
"""

from nichekit_plugins.reproduction.gradients import cma_gradients
from nichekit_plugins.reproduction.mixture import mix
from nichekit_plugins.reproduction.operators import crossover, gaussian, iso_line, polynomial
from nichekit_plugins.reproduction.strategies import cma

__all__ = ["cma", "cma_gradients", "crossover", "gaussian", "iso_line", "mix", "polynomial"]
