"""Reproduction operators, which make the offspring. Each factory is registered under its name.

`iso_line`, `gaussian`, `polynomial` and `crossover` share three parameters. `parents` says how
parents are drawn: `"uniform"`, or by competition score with `"above_median"` or `"tournament"`.
`tournament_size` is how many individuals enter each tournament. `bounds` is a `(low, high)` that
genes are clipped to, in which None means no bound.

Each side of the bounds, and each step size, may be a number, a list with one number for each gene,
or a dict like a genotype.
"""

from nichekit_plugins.reproduction.gradients import cma_gradients
from nichekit_plugins.reproduction.mixture import mix
from nichekit_plugins.reproduction.self_tuning.breeding import adaptive
from nichekit_plugins.reproduction.strategies import cma
from nichekit_plugins.reproduction.variation import crossover, gaussian, iso_line, polynomial

__all__ = [
    "adaptive",
    "cma",
    "cma_gradients",
    "crossover",
    "gaussian",
    "iso_line",
    "mix",
    "polynomial",
]
