"""Grids over a box of descriptors, and the best individual of each cell."""

import functools
import math
from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
from jax import Array

from nichekit import UserError
from nichekit_plugins.geometry import distances, neighbours

KINDS = ("cvt", "random", "regular")
_MOST_LLOYD_STEPS = 25
_LLOYD_BUDGET = 3.1e11  # multiplications. In thousands of dimensions a few steps settle the cells.


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Grid:
    centroids: Array  # [C, D]
    low: Array  # [D]
    high: Array  # [D]
    bins: int = field(default=0, metadata={"static": True})  # along each axis, if regular

    def cells(self, descriptors: Array, alive: Array) -> Array:
        """The cell [n] whose centroid is nearest to each living descriptor."""
        if self.bins:
            along = jnp.floor((descriptors - self.low) / (self.high - self.low) * self.bins)
            places = jnp.clip(along, 0, self.bins - 1).astype(jnp.int32)
            return functools.reduce(lambda cell, place: cell * self.bins + place, places.T)
        everyone = jnp.ones(len(self.centroids), bool)
        return neighbours.nearest_of(descriptors, self.centroids, 1, alive, everyone).indices[:, 0]


def make_grid(key: Array, kind: str, count: int, bounds: tuple[Array, Array], samples: int) -> Grid:
    low, high = bounds
    if kind == "regular":
        bins = _bins(count, len(low))
        places = jnp.stack(jnp.unravel_index(jnp.arange(count), (bins,) * len(low)), axis=1)
        return Grid(low + (places + 0.5) / bins * (high - low), low, high, bins)
    size = count if kind == "random" else max(samples, 2 * count)
    points = (jax.random.uniform(key, (size, len(low))) - 0.5) * (high - low)
    return Grid(
        (low + high) / 2 + (points if kind == "random" else _lloyd(points, count)), low, high
    )


def best_fitness(fitness: Array, cells: Array, count: int) -> Array:
    """The best fitness [count] in each cell, -inf in an empty one."""
    return jnp.full(count, -jnp.inf, fitness.dtype).at[cells].max(fitness)


def elite_scores(fitness: Array, cells: Array, count: int) -> Array:
    """The first of the best in each cell keeps its fitness, and the rest get -inf."""
    index = jnp.arange(len(fitness))
    leading = jnp.where(fitness == best_fitness(fitness, cells, count)[cells], index, len(index))
    first = jnp.full(count, len(index)).at[cells].min(leading)
    return jnp.where(first[cells] == index, fitness, -jnp.inf)


def _bins(count: int, dimensions: int) -> int:
    root = count ** (1 / dimensions)
    if round(root) ** dimensions == count:
        return round(root)
    if root < 2:
        raise UserError(
            f"A regular grid in {dimensions} dimensions has at least 2^{dimensions} cells, "
            f"not {count}. Use 'cvt'."
        )
    fewer, more = (side**dimensions for side in (math.floor(root), math.ceil(root)))
    raise UserError(
        f"A regular grid in {dimensions} dimensions cannot have {count} cells. "
        f"Use {fewer} or {more}, or 'cvt'."
    )


def _lloyd(points: Array, count: int) -> Array:
    """k-means on `points` [S, D], which are centred on the origin."""
    size, dimensions = points.shape
    centroids = points[:count]
    if dimensions > distances.FEW_DIMENSIONS:
        # Here the seeds nearest the centre would take nearly all the points, unless none is nearer.
        norms = jnp.linalg.norm(centroids, axis=1, keepdims=True)
        centroids *= norms.mean() / norms
    rows = min(size, max(1, 2**19 // count))
    blocks = jnp.pad(points, ((0, -size % rows), (0, 0))).reshape(-1, rows, dimensions)
    low_bits = (1 << (count - 1).bit_length()) - 1

    def improve(_: Array, centroids: Array) -> Array:
        def assign(block: Array) -> Array:  # near-ties may go either way, which Lloyd forgives
            bounds = distances.lower_bounds(block, centroids, jnp.ones(count, bool))
            return neighbours.keys_of(bounds, low_bits).min(0) & low_bits

        cells = jax.lax.map(assign, blocks).ravel()[:size]
        members = jnp.zeros(count, points.dtype).at[cells].add(1)[:, None]
        totals = jnp.zeros_like(centroids).at[cells].add(points)
        return jnp.where(members > 0, totals / jnp.maximum(members, 1), centroids)

    steps = min(_MOST_LLOYD_STEPS, max(2, int(_LLOYD_BUDGET / (size * count * dimensions))))
    return jax.lax.fori_loop(0, steps, improve, centroids)
