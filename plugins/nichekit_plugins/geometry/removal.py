"""Runs the one-at-a-time pruning of Threshold-Elites and Cluster-Elites, in Numba or in JAX."""

import functools
from collections.abc import Callable
from typing import Any

from jax import Array

from nichekit_plugins.geometry import dispatch, distance_kinds, distances
from nichekit_plugins.geometry.distance_kinds import EUCLIDEAN, Distance


def apply_rule(
    name: str,
    plain: Callable[..., Array],
    distance: Distance,
    points: Array,
    *operands: Array,
    **settings: Any,
) -> Array:
    """Applies a rule to the points, and returns which of them stay [n].

    `name` is the rule's kernel in `compiled.removal`, and `plain` is its definition in JAX. In
    place of the points, `plain` gets a function from a point's index to its squared distances [n].
    """
    if distance not in (EUCLIDEAN, "cosine"):
        squares = distance_kinds.map_blocks(lambda block: block, distance, points, points)
        return plain(squares.__getitem__, *operands, **settings)
    points = distance_kinds.on_sphere(points) if distance == "cosine" else points
    results = [((len(points),), bool)]
    return dispatch.call(
        f"removal.{name}",
        _taking_points(plain),
        results,
        points,
        *operands,
        cosine=distance == "cosine",
        **settings,
    )[0]


@functools.cache
def _taking_points(plain: Callable[..., Array]) -> Callable[..., tuple[Array]]:
    """Wraps `plain` so that it takes the same arguments as its kernel."""

    def body(points: Array, *operands: Array, cosine: bool, **settings: Any) -> tuple[Array]:
        def squares(i: Array) -> Array:
            squared = distances.squared(points, points[i])
            return (squared / 2) ** 2 if cosine else squared

        return (plain(squares, *operands, **settings),)

    return body
