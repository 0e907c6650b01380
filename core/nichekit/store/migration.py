"""Gives what an older format stored the arrays that today's needs."""

from typing import Any

import numpy as np

from nichekit.engine.loop import Loop
from nichekit.files import arrays

Arrays = dict[str, np.ndarray]


def population(stored: Arrays, repeats: int, prefix: str = "") -> Arrays:
    """Format 2 has no counts of samples, and format 1 no lineage either.

    Slots serve as ids, as there have been at least as many births.
    """
    if (alive := stored.get(f"{prefix}alive")) is None:
        return stored
    unknown = np.full((*alive.shape, 2), -1, np.int32)
    missing = {
        "ids": np.where(alive, np.arange(alive.shape[-1]), -1).astype(np.int32),
        "born": unknown[..., 0],
        "parents": unknown,
        "samples": np.full(alive.shape, repeats, np.int32),
    }
    return {prefix + name: x for name, x in missing.items()} | stored


def checkpoint(stored: Arrays, loop: Loop, like: Any) -> Arrays:
    """Format 1 has no counts either: all its generations cost the same."""
    if "state/generation" in stored and "state/births" not in stored:
        generations = int(stored["state/generation"]) + 1
        each = loop.repeats * (loop.batch_size + loop.reevaluate * loop.population_size)
        stored = stored | {
            "state/births": np.array(generations * loop.batch_size).astype(np.int32),
            "state/evaluations": np.array(divmod(generations * each, 2**32)[::-1], np.uint32),
        }
    needed = arrays.by_name({"state": like})
    for name in (
        name for name in needed if name.endswith("/alive")
    ):  # a component may hold one too
        stored = population(stored, loop.repeats, name.removesuffix("alive"))
    return added(stored, {"state": like})


def added(stored: Arrays, like: Any) -> Arrays:
    """A part of a component's state whose name begins with `cached_` or `added_` may start at 0."""
    needed = arrays.by_name(like)
    optional = (name for name in needed if "/cached_" in name or "/added_" in name)
    return {name: np.zeros(needed[name].shape, needed[name].dtype) for name in optional} | stored
