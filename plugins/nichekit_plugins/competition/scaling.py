"""Wraps a competition so that it sees each descriptor divided by its range.

Every descriptor then weighs the same in a distance, whatever its unit.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from nichekit import Competition, Context, UserError, kit, require
from nichekit.kit import Tree
from nichekit_plugins.geometry import scales


class _ScaledState(NamedTuple):
    inner: Tree
    units: Array  # [D]
    box: Array | None = None  # [2, D]: what `"auto"` clips descriptors to

    def rescale(self, descriptors: Array) -> Array:
        return (descriptors if self.box is None else jnp.clip(descriptors, *self.box)) / self.units


def scaled(competition: Any = "dns", units: Sequence[float] | str | None = None) -> Competition:
    """Runs another competition on descriptors that are divided by their ranges.

    Args:
        competition: The competition to wrap. Its lengths, such as a threshold, are in the new
            units.
        units: What each descriptor is divided by. By default, the width of its bounds. With
            `"auto"`, descriptors are also clipped to their bounds, so that nothing is gained by
            leaving those. If there are none, it divides by the contestants' present ranges.
    """
    inner: Competition = kit.component("competition", competition)
    is_auto = isinstance(units, str)
    if is_auto:
        require.choice("units", units, ["auto"])
    elif units is not None:
        for unit in np.ravel(units).tolist():
            require.positive("units", unit)

    def init(key: Array, context: Context) -> _ScaledState:
        if units is None and context.bounds is None:
            raise UserError("These descriptors have no bounds to scale them by. Set `units`.")
        box = np.asarray(context.bounds) if context.bounds else None
        if units is not None and not is_auto:
            widths = np.asarray(units, float)
        else:
            widths = np.ones(context.descriptor_size) if box is None else box[1] - box[0]
        require.shape("units", widths, (context.descriptor_size,))
        bounds = None if box is None else require.bounds(tuple(box / widths), len(widths))
        hints = {name: hint for name, hint in context.task.hints.items() if name != "threshold"}
        task = dataclasses.replace(context.task, hints=hints)
        fixed = context.fixed_descriptors and not (is_auto and box is None)
        context = dataclasses.replace(context, task=task, bounds=bounds, fixed_descriptors=fixed)
        clipped_to = jnp.asarray(box) if is_auto and box is not None else None
        return _ScaledState(inner.init(key, context), jnp.asarray(widths, float), clipped_to)

    def compete(
        state: _ScaledState, key: Array, fitness: Array, descriptors: Array, **details: Tree
    ) -> tuple[Array, _ScaledState, Tree]:
        if is_auto and state.box is None:
            state = state._replace(units=scales.ranges(descriptors, fitness > -jnp.inf))
        scores, inner_state, notes = kit.compete(
            inner, state.inner, key, fitness, state.rescale(descriptors), **details
        )
        return scores, state._replace(inner=inner_state), notes

    def centroids(state: _ScaledState) -> Array | None:
        inner_centroids = inner.centroids(state.inner)
        return None if inner_centroids is None else inner_centroids * state.units

    def chances(state: _ScaledState, fitness: Array, descriptors: Array) -> Array:
        assert inner.chances
        return inner.chances(state.inner, fitness, state.rescale(descriptors))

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
        keeps_best=inner.keeps_best,
        constrained=inner.constrained,
        name="scaled",
    )
