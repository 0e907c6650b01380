"""Runs a rule that takes individuals out one at a time: compiled if it can be, or else in JAX."""

import functools
from collections.abc import Callable
from typing import Any

from jax import Array

from nichekit_plugins.geometry import dispatch, distances, measures
from nichekit_plugins.geometry.measures import EUCLIDEAN, Distance


def left(
    name: str,
    plain: Callable[..., Array],
    distance: Distance,
    points: Array,
    *more: Array,
    **settings: Any,
) -> Array:
    """Which of the points [n] stay. In their place `plain` gets each one's squares, by index."""
    if distance not in (EUCLIDEAN, "cosine"):
        squares = measures.by_blocks(lambda block: block, distance, points, points)
        return plain(squares.__getitem__, *more, **settings)
    points = measures.on_sphere(points) if distance == "cosine" else points
    results = [((len(points),), bool)]
    return dispatch.call(
        f"removal.{name}",
        _by_points(plain),
        results,
        points,
        *more,
        cosine=distance == "cosine",
        **settings,
    )[0]


@functools.cache
def _by_points(plain: Callable[..., Array]) -> Callable[..., tuple[Array]]:
    def body(points: Array, *more: Array, cosine: bool, **settings: Any) -> tuple[Array]:
        def squares(i: Array) -> Array:
            squared = distances.squared(points, points[i])
            return (squared / 2) ** 2 if cosine else squared

        return (plain(squares, *more, **settings),)

    return body
