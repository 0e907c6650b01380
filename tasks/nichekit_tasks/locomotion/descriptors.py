"""What describes a robot's episode."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from nichekit import require
from nichekit.require import SettingError
from nichekit_tasks.episodes.rules import Descriptor

ARENA = 30.0
_RESTING = 1e-3  # metres. The positional back end lifts a foot clear of the ground in each step.


def chosen(env: Any, descriptor: Any, bounds: Any, averaged: bool, feet: Any) -> Descriptor:
    if callable(descriptor):
        return Descriptor(
            lambda state: jnp.asarray(descriptor(state), float).ravel(), averaged, bounds
        )
    require.choice("descriptor", descriptor, ("feet_contact", "final_position"))
    if not hasattr(env, "sys"):
        raise SettingError("descriptor", "must be a function, as this environment has no `sys`.")
    if descriptor == "feet_contact":
        return _feet_contact(env, feet, (0.0, 1.0) if bounds is None else bounds)
    bounds = (-ARENA, ARENA) if bounds is None else require.bounds(bounds, 2)
    return Descriptor(
        lambda state: jnp.clip(state.pipeline_state.x.pos[0, :2], *map(jnp.asarray, bounds)),
        False,
        bounds,
        ("Final x", "Final y"),
    )


def _feet_contact(env: Any, feet: Sequence[str] | None, bounds: Any) -> Descriptor:
    from brax import contact

    model = env.sys.mj_model
    names = [model.geom(number).name for number in range(model.ngeom)]
    feet = [name for name in names if "foot" in name.lower()] if feet is None else feet
    if not isinstance(feet, list | tuple) or not feet:
        known = ", ".join(filter(None, names))
        raise SettingError("feet", f"must list the geoms that are feet. This robot has: {known}.")
    for foot in feet:
        require.choice("feet", foot, names)
    numbers = np.array([names.index(foot) for foot in feet])
    # The ground is whatever is no part of a foot's own robot. The world's geoms have the root 0.
    roots = model.body_rootid[model.geom_bodyid]
    margin = _RESTING if getattr(env, "backend", "") == "positional" else 0

    def feet_down(state: Any) -> Array:
        found = contact.get(env.sys, state.pipeline_state.x)
        if found is None:
            raise SettingError("descriptor", "cannot be 'feet_contact': nothing here collides.")
        on_foot = (found.geom[:, :, None] == numbers).any(1)  # [contacts, feet]
        touching = (found.dist <= margin) & jnp.not_equal(*jnp.asarray(roots)[found.geom].T)
        return (on_foot & touching[:, None]).any(0).astype(float)

    return Descriptor(feet_down, True, bounds, [f"Share of steps on {foot}" for foot in feet])
