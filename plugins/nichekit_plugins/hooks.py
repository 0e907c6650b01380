"""Registers the built-in plugins, through the same hooks as anybody else's."""

from types import ModuleType
from typing import Any

import nichekit
from nichekit_plugins import (
    competition,
    encoders,
    metrics,
    policy_gradients,
    reproduction,
    sampling,
    surrogates,
)
from nichekit_plugins.learned import commands, families
from nichekit_plugins.tensorboard import tensorboard


def _factories(module: ModuleType, but: str = "") -> dict[str, Any]:
    return {name: getattr(module, name) for name in module.__all__ if name != but}


@nichekit.hookimpl
def nichekit_competitions() -> dict[str, Any]:
    written = _factories(competition, but="dominated_novelty")
    return {**written, "learned": families.learned, **families.FAMILIES}


@nichekit.hookimpl
def nichekit_reproductions() -> dict[str, Any]:
    return _factories(reproduction) | _factories(policy_gradients) | _factories(surrogates)


@nichekit.hookimpl
def nichekit_encoders() -> dict[str, Any]:
    return _factories(encoders)


@nichekit.hookimpl
def nichekit_metrics() -> dict[str, Any]:
    return _factories(metrics)


@nichekit.hookimpl
def nichekit_samplings() -> dict[str, Any]:
    return _factories(sampling)


@nichekit.hookimpl
def nichekit_observers() -> dict[str, Any]:
    return {"tensorboard": tensorboard}


@nichekit.hookimpl
def nichekit_select(result: Any, count: int) -> list[int]:
    from nichekit_plugins import choosing

    return choosing.choose(result, count)


@nichekit.hookimpl
def nichekit_commands() -> dict[str, object]:
    return {"meta-train": commands.meta_train, "rewards": commands.rewards}


@nichekit.hookimpl
def nichekit_former_defaults() -> list[dict[str, object]]:
    first = {
        "dns.ties": "strict",
        "map_elites.scaled": False,
        "projected.scaled": False,
        "learned.edition": 1,
        "cma_gradients.bounds": None,
    }
    return [first, {"learned.edition": 2}]


@nichekit.hookimpl
def nichekit_defaults() -> dict[str, str]:
    return {
        "competition": "dns",
        "reproduction": "iso_line",
        "metric": "projected",
        "unbounded_metric": "nearest_neighbour",
        "space_competition": "auto",
        "space_reproduction": "adaptive",
        "constraints": "feasible_first",
        "archive": "archive",
    }
