"""Metrics, which measure the whole population as the search goes on.

They read the task's descriptors, never an encoder's, so that runs stay comparable.
"""

from nichekit_plugins.metrics.archives import archive, best_ever
from nichekit_plugins.metrics.continuous import continuous_qd_score
from nichekit_plugins.metrics.projection import projected
from nichekit_plugins.metrics.spread import nearest_neighbour, vendi
from nichekit_plugins.metrics.volume import hypervolume

__all__ = [
    "archive",
    "best_ever",
    "continuous_qd_score",
    "hypervolume",
    "nearest_neighbour",
    "projected",
    "vendi",
]
