"""Gives every descriptor its weight in a rule of distances, whatever its unit."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from nichekit import Competition, Context, UserError, kit, require
from nichekit.kit import Tree


class _Scaled(NamedTuple):
    inner: Tree
    units: Array  # [D]


def scaled(competition: Any = "dns", units: Sequence[float] | None = None) -> Competition:
    """Another competition, on descriptors that are divided by their ranges.

    Args:
        competition: The one to wrap. Its own distances, such as a threshold, are in the new units.
        units: What each descriptor is divided by. By default, the width of its bounds.
    """
    inner: Competition = kit.component("competition", competition)
    for unit in () if units is None else np.ravel(units).tolist():
        require.positive("units", unit)

    def init(key: Array, context: Context) -> _Scaled:
        if units is None and context.bounds is None:
            raise UserError("These descriptors have no bounds to scale them by. Set `units`.")
        box = np.asarray(context.bounds) if context.bounds else None
        widths = np.asarray(units, float) if box is None or units is not None else box[1] - box[0]
        require.shape("units", widths, (context.descriptor_size,))
        bounds = None if box is None else require.bounds(tuple(box / widths), len(widths))
        hints = {name: hint for name, hint in context.task.hints.items() if name != "threshold"}
        task = dataclasses.replace(context.task, hints=hints)
        own = inner.init(key, dataclasses.replace(context, task=task, bounds=bounds))
        return _Scaled(own, jnp.asarray(widths, float))

    def compete(
        state: _Scaled, key: Array, fitness: Array, descriptors: Array, **details: Tree
    ) -> tuple[Array, _Scaled, Tree]:
        scores, own, notes = kit.compete(
            inner, state.inner, key, fitness, descriptors / state.units, **details
        )
        return scores, state._replace(inner=own), notes

    def centroids(state: _Scaled) -> Array | None:
        found = inner.centroids(state.inner)
        return None if found is None else found * state.units

    def chances(state: _Scaled, fitness: Array, descriptors: Array) -> Array:
        assert inner.chances
        return inner.chances(state.inner, fitness, descriptors / state.units)

    return Competition(
        compete=compete,
        asks=kit.asks(inner),
        init=init,
        keep=lambda state, indices: state._replace(inner=inner.keep(state.inner, indices)),
        forget=lambda state: state._replace(inner=inner.forget(state.inner)),
        report=lambda state, population: inner.report(state.inner, population),
        advise=inner.advise,
        centroids=centroids,
        chances=chances if inner.chances else None,
        scale_free=True,
        name="scaled",
    )
