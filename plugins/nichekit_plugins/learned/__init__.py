"""Learned competitions: Flax models that score a population, and a plot of any rule's rewards."""

from nichekit_plugins.learned.families import (
    learned,
    learned_attention,
    learned_breeding,
    learned_crowding,
    learned_lqd,
    learned_neighbours,
)
from nichekit_plugins.learned.instances import drawn_afresh
from nichekit_plugins.learned.model import from_model, save_weights
from nichekit_plugins.learned.rewards import plot_rewards, reward_map

__all__ = [
    "drawn_afresh",
    "from_model",
    "learned",
    "learned_attention",
    "learned_breeding",
    "learned_crowding",
    "learned_lqd",
    "learned_neighbours",
    "plot_rewards",
    "reward_map",
    "save_weights",
]
