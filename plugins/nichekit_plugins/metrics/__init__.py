"""Metrics. They read the task's descriptors, never an encoder's, so that runs stay comparable."""

from nichekit_plugins.metrics.continuous import continuous_qd_score
from nichekit_plugins.metrics.projection import projected
from nichekit_plugins.metrics.spread import nearest_neighbour

__all__ = ["continuous_qd_score", "nearest_neighbour", "projected"]
