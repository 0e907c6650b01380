"""Builds a robot's descriptor from a task's settings: feet contact, final position or custom."""

import logging
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from nichekit import Population, plots, require
from nichekit.require import SettingError
from nichekit_tasks.episodes.rules import Descriptor

_log = logging.getLogger("nichekit")
ARENA = 30.0
NAMES = ("feet_contact", "final_position")
# In metres. The positional back end lifts a foot clear of the ground in each step.
_POSITIONAL_MARGIN = 1e-3


class Body(NamedTuple):
    """A robot's MuJoCo model, with functions that read a simulator's state.

    `contacts` returns the state's contacts, and `position` the x and y of the robot's root. A
    contact counts as touching if its distance is at most `margin`. None stands for each contact's
    own, which is where MJX begins to push.
    """

    model: Any
    contacts: Callable[[Any], Any]
    position: Callable[[Any], Array]
    margin: float | None = 0


def for_brax(env: Any, descriptor: Any, bounds: Any, averaged: bool, feet: Any) -> Descriptor:
    """Returns the `Descriptor` that these settings of `brax_task` ask for."""

    def contacts(state: Any) -> Any:
        from brax import contact

        return contact.get(env.sys, state.pipeline_state.x)

    if isinstance(descriptor, str) and descriptor in NAMES and not hasattr(env, "sys"):
        raise SettingError("descriptor", "must be a function, as this environment has no `sys`.")
    body = Body(
        getattr(getattr(env, "sys", None), "mj_model", None),
        contacts,
        lambda state: state.pipeline_state.x.pos[0, :2],
        {"positional": _POSITIONAL_MARGIN, "mjx": None}.get(getattr(env, "backend", ""), 0),
    )
    return for_body(body, descriptor, bounds, averaged, feet)


def for_body(body: Body, descriptor: Any, bounds: Any, averaged: bool, feet: Any) -> Descriptor:
    """Checks a task's descriptor settings, and returns their `Descriptor` for this robot."""
    require.flag("averaged", averaged)
    if callable(descriptor) or isinstance(descriptor, list | tuple):
        return Descriptor(descriptor, averaged, bounds)  # type: ignore
    require.choice("descriptor", descriptor, NAMES)
    if descriptor == "feet_contact":
        return _feet_contact(body, feet, (0.0, 1.0) if bounds is None else bounds)
    bounds = (-ARENA, ARENA) if bounds is None else require.bounds(bounds, 2)
    return Descriptor(
        lambda state: jnp.clip(body.position(state), *map(jnp.asarray, bounds)),
        False,
        bounds,
        ("Final x", "Final y"),
    )


def _feet_contact(body: Body, feet: Sequence[str] | None, bounds: Any) -> Descriptor:
    """Returns the descriptor that gives each foot's share of steps on the ground."""
    model = body.model
    names = [model.geom(number).name for number in range(model.ngeom)]
    paired = {*model.pair_geom1, *model.pair_geom2}
    masks = model.geom_contype | model.geom_conaffinity
    solid = [name for number, name in enumerate(names) if masks[number] or number in paired]
    if feet is None:
        feet = [name for name in solid if "foot" in name.lower()]
        feet = feet or [name for name in names if "foot" in name.lower()]
    if not isinstance(feet, list | tuple) or not feet:
        known = ", ".join(filter(None, names))
        raise SettingError("feet", f"must list the geoms that are feet. This robot has: {known}.")
    for foot in feet:
        require.choice("feet", foot, names)
        if foot not in solid:
            _log.warning("The geom %r collides with nothing, so it is never on the ground.", foot)
    numbers = np.array([names.index(foot) for foot in feet])  # of the feet's geoms
    # The ground is whatever is no part of a foot's own robot. The world's geoms have the root 0.
    roots = model.body_rootid[model.geom_bodyid]

    def feet_down(state: Any) -> Array:
        contacts = body.contacts(state)
        if contacts is None or not len(contacts.dist):
            raise SettingError("descriptor", "cannot be 'feet_contact': nothing here collides.")
        on_foot = (contacts.geom[:, :, None] == numbers).any(1)  # [contacts, feet]
        margin = contacts.includemargin if body.margin is None else body.margin
        touching = (contacts.dist <= margin) & jnp.not_equal(*jnp.asarray(roots)[contacts.geom].T)
        return (on_foot & touching[:, None]).any(0).astype(float)

    return Descriptor(feet_down, True, bounds, [f"Share of steps on {foot}" for foot in feet])


def page_hints(described: Descriptor, blocks: Sequence[Any] = ()) -> dict[str, Any]:
    """Returns a task's hints for its pages: the labels, and the outlines of blocks on a map."""
    if not described.labels or described.averaged:
        return {"descriptor_labels": described.labels}
    corners = np.array([(-1, -1), (1, -1), (1, 1), (-1, 1)])
    sides = np.stack([corners, np.roll(corners, -1, axis=0)], axis=1)
    walls = [np.add(block[:2], sides * block[2:]) for block in blocks]
    return {
        "descriptor_labels": described.labels,
        "descriptor_walls": np.reshape(walls, (-1, 2, 2)),
    }


def draw_function(described: Descriptor, blocks: Sequence[Any] = ()) -> Any:
    """Returns a task's `draw` function, or None unless the descriptor has two named axes."""

    def draw(figure: Any, population: Population) -> None:
        from matplotlib.patches import Rectangle

        axes = figure.add_subplot(xlabel=described.labels[0], ylabel=described.labels[1])
        if not described.averaged:  # the descriptor is a position, so the plot is a map
            for x, y, half_x, half_y in blocks:
                corner = (x - half_x, y - half_y)
                axes.add_patch(Rectangle(corner, 2 * half_x, 2 * half_y, color="0.8"))
        plots.scatter(axes, population.descriptors, population.fitness, described.bounds)

    return draw if len(described.labels) == 2 else None
