"""The kinds of distance that a competition or a metric can use between descriptors.

A distance is named as in SciPy, or is a JAX function `(mine, theirs)` of two descriptors. Like the
Euclidean kernels, the functions here return squared distances. A user's distance may be negative,
so each square keeps the sign of its distance, and squares sort as the distances do.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from nichekit import require
from nichekit.require import SettingError
from nichekit_plugins.geometry import distances, tiles

Distance = str | Callable[[Array, Array], Array]
EUCLIDEAN = "euclidean"
_NAMES = (EUCLIDEAN, "cosine", "manhattan", "hamming")
_BLOCK_ELEMENTS = 2**22
_FARTHEST = 1e19  # whose square is still finite


def check(distance: Any) -> None:
    if not callable(distance):
        require.choice("distance", distance, _NAMES)


def require_explicit_length(name: str, value: float | None, distance: Distance) -> None:
    """Raises if the length `name` is left at its default, which suits only Euclidean distance."""
    if value is None and distance != EUCLIDEAN:
        raise SettingError(name, "must be set, since its default is a Euclidean distance.")


def is_scale_free(distance: Distance) -> bool:
    """Whether the user should be spared the warning of descriptors with unequal ranges."""
    return callable(distance) or distance == "hamming"


def on_sphere(points: Array) -> Array:
    """Maps points [n, D] to [n, D + 1], where a squared distance is twice the cosine distance.

    A zero vector has no direction, so it gets the added axis, at right angles to all other points.
    """
    largest = jax.lax.stop_gradient(jnp.abs(points).max(1, keepdims=True))
    zero = largest == 0
    points = jnp.hstack([points / jnp.where(zero, 1, largest), zero])
    return points / jnp.sqrt((points**2).sum(1, keepdims=True))


def signed_squares(distance: Distance, queries: Array, candidates: Array) -> Array:
    """The squared distances between all pairs [Q, M], each with the sign of its distance."""
    if distance == EUCLIDEAN:
        return distances.squared_to_all(queries, candidates)
    if callable(distance):
        lengths = jax.vmap(
            jax.vmap(functools.partial(_call_custom, distance), (None, 0)), (0, None)
        )(queries, candidates)
    elif distance == "cosine":
        lengths = distances.squared_to_all(on_sphere(queries), on_sphere(candidates)) / 2
    elif distance == "manhattan":
        lengths = distances.sum_over_axes(lambda a, b: jnp.abs(a - b), queries, candidates)
    else:
        lengths = distances.sum_over_axes(jnp.not_equal, queries, candidates) / queries.shape[1]
    lengths = jnp.clip(lengths, -_FARTHEST, _FARTHEST)
    return lengths * jnp.abs(lengths)


def signed_root(squared: Array) -> Array:
    """Turns signed squares back into distances, with a gradient of 0 at 0."""
    size = jnp.sqrt(jnp.where(squared == 0, 1, jnp.abs(squared)))
    return jnp.where(squared == 0, 0, jnp.sign(squared) * size)


def map_blocks(
    function: Callable[..., Any],
    distance: Distance,
    queries: Array,
    candidates: Array,
    *per_query: Array,
) -> Any:
    """Applies `function` to the squared distances of all pairs, a block of queries at a time.

    It gets a block [q, M] of signed squares, and those queries' rows of each array in `per_query`.
    Its results are joined along the first axis.
    """
    elements_per_query = len(candidates) * (queries.shape[1] if callable(distance) else 16)
    rows = min(len(queries), max(1, _BLOCK_ELEMENTS // elements_per_query))

    def blocks(x: Array) -> Array:
        padded = jnp.pad(x, ((0, -len(x) % rows), *[(0, 0)] * (x.ndim - 1)), "edge")
        return padded.reshape(-1, rows, *x.shape[1:])

    results = jax.lax.map(
        lambda block: function(signed_squares(distance, block[0], candidates), *block[1:]),
        tuple(map(blocks, (queries, *per_query))),
    )
    return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[: len(queries)], results)


def nearest(
    distance: Distance, queries: Array, candidates: Array, k: int, ranks: Array, limits: Array
) -> tiles.Neighbours:
    """Does what `neighbours.nearest` does, by measuring all pairs.

    If a query's distance to any candidate that it accepts is NaN, all its distances are NaN.
    """

    def least(squared: Array, limits: Array) -> tiles.Neighbours:
        squared = jnp.where(ranks < limits[:, None], squared, jnp.inf)
        near, has_nan = tiles.smallest(squared, k), jnp.isnan(squared).any(1, keepdims=True)
        return near._replace(squared=jnp.where(has_nan, jnp.nan, near.squared))

    return map_blocks(least, distance, queries, candidates, limits)


def _call_custom(distance: Callable[..., Any], mine: Array, theirs: Array) -> Array:
    """Calls the user's distance on one pair, and checks that it gives one number."""
    try:
        length = jnp.asarray(distance(mine, theirs), mine.dtype)
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise SettingError(
            "distance", "must be written with jax.numpy, not NumPy or SciPy."
        ) from error
    if length.size != 1:
        raise SettingError(
            "distance", f"must give one number for a pair, not shape {length.shape}."
        )
    return length.reshape(())
