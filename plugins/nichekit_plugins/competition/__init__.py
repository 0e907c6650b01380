"""Competitions, which score the population and its offspring to decide who survives.

Each function but `dominated_novelty` is a factory, and is registered under its name.
"""

from nichekit_plugins.competition.annealed_dns import annealed_dns
from nichekit_plugins.competition.annealed_grid import annealed_grid
from nichekit_plugins.competition.cluster_elites import cluster_elites
from nichekit_plugins.competition.constraints import auto, feasible_first
from nichekit_plugins.competition.dms import dms
from nichekit_plugins.competition.dns import dns, dominated_novelty
from nichekit_plugins.competition.fitness_sharing import fitness_sharing
from nichekit_plugins.competition.ga import ga
from nichekit_plugins.competition.map_elites import map_elites, map_elites_optimistic
from nichekit_plugins.competition.mome import mome
from nichekit_plugins.competition.novelty import novelty_search, nsga2, nslc
from nichekit_plugins.competition.scaling import scaled
from nichekit_plugins.competition.size_control import container_size_control
from nichekit_plugins.competition.spaced_dns import spaced_dns
from nichekit_plugins.competition.threshold_elites import threshold_elites

__all__ = [
    "annealed_dns",
    "annealed_grid",
    "auto",
    "cluster_elites",
    "container_size_control",
    "dms",
    "dns",
    "dominated_novelty",
    "feasible_first",
    "fitness_sharing",
    "ga",
    "map_elites",
    "map_elites_optimistic",
    "mome",
    "novelty_search",
    "nsga2",
    "nslc",
    "scaled",
    "spaced_dns",
    "threshold_elites",
]
