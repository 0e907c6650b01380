"""Converts what older formats stored into what today's code reads."""

import re
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from nichekit.engine.loop import Loop
from nichekit.engine.types import Task
from nichekit.files import arrays
from nichekit.hooks.roles import ROLES

Arrays = dict[str, np.ndarray]


def population(stored: Arrays, repeats: int, prefix: str = "") -> Arrays:
    """Adds the arrays that an older population lacks: `samples` in format 2, and lineage in 1.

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
    """Adds the arrays that an older checkpoint lacks, for a state shaped `like` this.

    Format 1 did not count births or evaluations, but all its generations cost the same.
    """
    if "state/generation" in stored and "state/births" not in stored:
        generations = int(stored["state/generation"]) + 1
        per_generation = loop.repeats * (loop.batch_size + loop.reevaluate * loop.population_size)
        stored = stored | {
            "state/births": np.array(generations * loop.batch_size).astype(np.int32),
            "state/evaluations": np.array(
                divmod(generations * per_generation, 2**32)[::-1], np.uint32
            ),
        }
    needed = arrays.by_name({"state": like})
    if "state/key" in stored and loop.archive and "state/archive/fitness" not in stored:
        key = jax.random.wrap_key_data(jax.device_put(stored["state/key"]))
        empty = jax.jit(lambda key: loop.init(key).archive)(key)
        stored = stored | arrays.flatten({"state": {"archive": empty}})
    for name in needed:
        if name.endswith("/alive"):  # a component's state may hold a population too
            stored = population(stored, loop.repeats, name.removesuffix("alive"))
    return with_optional_leaves(with_added_extras(stored, loop.task, needed), {"state": like})


def with_added_extras(stored: Arrays, task: Task, needed: Mapping[str, Any]) -> Arrays:
    """Adds NaN for each extra that the task's hint `added_extras` says it once did not return."""
    added = {}
    for extra in task.hints.get("added_extras", ()):
        for name, like in needed.items():
            if f"/{name}".endswith(f"/extras/{extra}") and name not in stored:
                beside = stored.get(f"{name.removesuffix(f'extras/{extra}')}alive")
                added[name] = np.full(
                    like.shape if beside is None else beside.shape, np.nan, like.dtype
                )
    return stored | added


def with_optional_leaves(stored: Arrays, like: Any) -> Arrays:
    """Adds zeros for any missing leaf whose name begins with `cached_` or `added_`."""
    needed = arrays.by_name(like)
    optional = (name for name in needed if "/cached_" in name or "/added_" in name)
    return {name: np.zeros(needed[name].shape, needed[name].dtype) for name in optional} | stored


def provenance(objects: Mapping[str, Any], digests: Mapping[str, str]) -> dict[str, Any]:
    """Sorts by role what formats 2 and 3 recorded of Python components.

    They kept one flat dict, with keys such as "competition's k". Each setting becomes the list of
    the values that its variable had. Their `digests` of code came from another walker, and so can
    be compared only with each other.
    """
    settings: dict[str, dict[str, list[Any]]] = {role: {} for role in (*ROLES, "run")}
    for key, value in objects.items():
        if match := re.fullmatch(r"(\w+)( \d+)?'s (.*)", key):
            role = "metrics" if match[2] else match[1]
            values = value if isinstance(value, list) else [value]
            settings[role].setdefault(match[3], []).extend(values)
        elif key in ("bounds", "fitness_offset"):
            settings["task"][key] = [value]
        elif key in ("metrics", "encoder given"):
            settings[key.removesuffix(" given")]["count"] = [int(value)]
        elif key not in (*ROLES, "all values") and not key.startswith("metric "):
            settings["run"][key] = [value]
    return {
        role: {"settings": values, "code": {"digest": digests.get(role, ""), "made_by": "format 3"}}
        for role, values in settings.items()
    }
