"""The distances that a rule of neighbours can go by.

One is named as in SciPy, or is a JAX function `(mine, theirs)` of two descriptors. As the Euclidean
kernels do, the functions here give squares. Those keep their sign, and so their order.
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


def require_length(name: str, value: float | None, distance: Distance) -> None:
    if value is None and distance != EUCLIDEAN:
        raise SettingError(name, "must be set, since its default is a Euclidean distance.")


def is_scale_free(distance: Distance) -> bool:
    """Whether the user should be spared the warning of descriptors with unequal ranges."""
    return callable(distance) or distance == "hamming"


def on_sphere(points: Array) -> Array:
    """Points [n, D + 1] whose squared distances are twice the cosine distances of these [n, D].

    A zero has no direction. It gets one of its own, at right angles to all others.
    """
    largest = jax.lax.stop_gradient(jnp.abs(points).max(1, keepdims=True))
    zero = largest == 0
    points = jnp.hstack([points / jnp.where(zero, 1, largest), zero])
    return points / jnp.sqrt((points**2).sum(1, keepdims=True))


def squares(distance: Distance, queries: Array, candidates: Array) -> Array:
    """Between all pairs [Q, M]."""
    if distance == EUCLIDEAN:
        return distances.squared_to_all(queries, candidates)
    if callable(distance):
        found = jax.vmap(jax.vmap(functools.partial(_one, distance), (None, 0)), (0, None))(
            queries, candidates
        )
    elif distance == "cosine":
        found = distances.squared_to_all(on_sphere(queries), on_sphere(candidates)) / 2
    elif distance == "manhattan":
        found = distances.summed(lambda a, b: jnp.abs(a - b), queries, candidates)
    else:
        found = distances.summed(jnp.not_equal, queries, candidates) / queries.shape[1]
    found = jnp.clip(found, -_FARTHEST, _FARTHEST)
    return found * jnp.abs(found)


def root(squared: Array) -> Array:
    """The distances themselves, with a gradient of 0 at 0."""
    size = jnp.sqrt(jnp.where(squared == 0, 1, jnp.abs(squared)))
    return jnp.where(squared == 0, 0, jnp.sign(squared) * size)


def by_blocks(
    function: Callable[..., Any],
    distance: Distance,
    queries: Array,
    candidates: Array,
    *more: Array,
) -> Any:
    """`function` of each block [q, M] of squares, and of those queries' rows of `more`."""
    each = len(candidates) * (queries.shape[1] if callable(distance) else 16)
    rows = min(len(queries), max(1, _BLOCK_ELEMENTS // each))

    def blocks(x: Array) -> Array:
        padded = jnp.pad(x, ((0, -len(x) % rows), *[(0, 0)] * (x.ndim - 1)), "edge")
        return padded.reshape(-1, rows, *x.shape[1:])

    results = jax.lax.map(
        lambda own: function(squares(distance, own[0], candidates), *own[1:]),
        tuple(map(blocks, (queries, *more))),
    )
    return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[: len(queries)], results)


def nearest(
    distance: Distance, queries: Array, candidates: Array, k: int, ranks: Array, limits: Array
) -> tiles.Neighbours:
    """As `neighbours.nearest`, from all pairs. A NaN among a query's makes all of its own NaN."""

    def least(squared: Array, limits: Array) -> tiles.Neighbours:
        squared = jnp.where(ranks < limits[:, None], squared, jnp.inf)
        found, faulty = tiles.smallest(squared, k), jnp.isnan(squared).any(1, keepdims=True)
        return found._replace(squared=jnp.where(faulty, jnp.nan, found.squared))

    return by_blocks(least, distance, queries, candidates, limits)


def _one(distance: Callable[..., Any], mine: Array, theirs: Array) -> Array:
    try:
        found = jnp.asarray(distance(mine, theirs), mine.dtype)
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise SettingError(
            "distance", "must be written with jax.numpy, not NumPy or SciPy."
        ) from error
    if found.size != 1:
        raise SettingError("distance", f"must give one number for a pair, not shape {found.shape}.")
    return found.reshape(())
