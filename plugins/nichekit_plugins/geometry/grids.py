"""Grids over a box of descriptors, and the best individual of each cell."""

import math
from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from nichekit import Context, UserError
from nichekit_plugins.geometry import distances, neighbours, tiles

_MOST_LLOYD_STEPS = 25
_LLOYD_BUDGET = 3.1e11  # multiplications. In thousands of dimensions a few steps settle the cells.


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Grid:
    centroids: Array  # [C, D]
    low: Array  # [D]
    high: Array  # [D]
    bins: tuple[int, ...] = field(
        default=(), metadata={"static": True}
    )  # along each axis, if regular
    # The bounds as written, where they decide cells: if it is regular, or its widths differ.
    box: tuple[tuple[float, float], ...] = field(default=(), metadata={"static": True})

    def cells(self, descriptors: Array, alive: Array) -> Array:
        """The cell [n] of each living descriptor."""
        if self.bins:
            places = (self._place(axis, column) for axis, column in enumerate(descriptors.T))
            return jnp.ravel_multi_index(tuple(places), self.bins, mode="clip")
        centroids, everyone = self.centroids, jnp.ones(len(self.centroids), bool)
        if self.box:
            descriptors, centroids = (
                (x - self.low) / (self.high - self.low) for x in (descriptors, centroids)
            )
        return neighbours.nearest_of(descriptors, centroids, 1, alive, everyone).indices[:, 0]

    def _place(self, axis: int, values: Array) -> Array:
        """Arithmetic finds a value's bin to within one, and the bin's edges settle it."""
        bins = self.bins[axis]
        along = jnp.floor((values - self.low[axis]) / (self.high - self.low)[axis] * bins)
        place = jnp.clip(along, 0, bins - 1).astype(jnp.int32)
        if not self.box:
            return place
        edges = jnp.asarray(_edges(*self.box[axis], bins, values.dtype))
        return jnp.clip(place + (values >= edges[place + 1]) - (values < edges[place]), 0, bins - 1)


def make_grid(
    key: Array,
    kind: str,
    count: int,
    bounds: tuple[Array, Array],
    samples: int,
    scaled: bool = True,
    shape: tuple[int, ...] = (),
) -> Grid:
    """If `scaled`, centroids are laid and compared as if every axis were equally wide."""
    low, high = bounds
    box = _as_written(bounds)
    if kind == "regular":
        bins = shape or (_bins(count, len(low)),) * len(low)
        places = jnp.stack(jnp.unravel_index(jnp.arange(count), bins), axis=1)
        return Grid(
            low + (places + 0.5) / (np.array(bins) if shape else bins[0]) * (high - low),
            low,
            high,
            bins,
            box,
        )
    if kind == "cvt" and len(low) == 1:  # on a line, Lloyd's steps come nowhere near the optimum
        return Grid(low + (jnp.arange(count)[:, None] + 0.5) / count * (high - low), low, high)
    stretched = scaled and len({np.float32(b - a) for a, b in box}) > 1
    size = count if kind == "random" else max(samples, 2 * count)
    points = (jax.random.uniform(key, (size, len(low))) - 0.5) * (1 if stretched else high - low)
    points = (points if kind == "random" else _lloyd(points, count)) * (
        high - low if stretched else 1
    )
    return Grid((low + high) / 2 + points, low, high, (), box if stretched else ())


def round_centroids(centroids: Array, bounds: tuple[Array, Array]) -> Grid:
    """The grid of these centroids [C, D], with each axis measured by its bounds."""
    return Grid(centroids, *bounds, (), _as_written(bounds))


def _as_written(bounds: tuple[Array, Array]) -> tuple[tuple[float, float], ...]:
    if isinstance(bounds[0], jax.core.Tracer):
        return ()
    return tuple((float(str(a)), float(str(b))) for a, b in np.stack(bounds, 1))


def _edges(low: float, high: float, bins: int, dtype: np.dtype) -> np.ndarray:
    """Each bin's least value [bins + 1]. An edge that no float holds takes in its near misses."""
    exact = (low * np.arange(bins, -1, -1) + high * np.arange(bins + 1)) / bins
    largest = max(abs(low), abs(high))
    held = exact % (2**8 * np.spacing(np.array(largest, dtype))) == 0
    slack = min(np.finfo(dtype).eps * largest, 0.01 * (high - low) / bins)
    return np.where(held, exact, exact - slack).astype(dtype)


def bounds_of(context: Context) -> tuple[Array, Array]:
    if context.bounds is None:
        cause = "a learned descriptor has none" if context.learned else "this task gives none"
        raise UserError(
            f"A grid needs the descriptors' bounds, and {cause}. "
            f"{'Use' if context.learned else 'Give `bounds=(low, high)`, or use'} a component that "
            "needs no bounds, such as the competition dns or the metric nearest_neighbour."
        )
    return context.bounds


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
        f"Use {fewer} or {more}, or 'cvt', or give its `shape`."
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
            return tiles.keys_of(bounds, low_bits).min(0) & low_bits

        if dimensions <= distances.FEW_DIMENSIONS:  # the same choice, among the nearest few
            everyone = jnp.ones(size, bool)
            near = neighbours.nearest_of(
                points, centroids, min(3, count), everyone, everyone[:count]
            )
            bits = (near.squared * (1 - 2.0**-19)).astype(jnp.float32).view(jnp.int32)
            cells = (bits & ~low_bits | near.indices).min(1) & low_bits
        else:
            cells = jax.lax.map(assign, blocks).ravel()[:size]
        members = jnp.zeros(count, points.dtype).at[cells].add(1)[:, None]
        totals = jnp.zeros_like(centroids).at[cells].add(points)
        return jnp.where(members > 0, totals / jnp.maximum(members, 1), centroids)

    steps = min(_MOST_LLOYD_STEPS, max(2, int(_LLOYD_BUDGET / (size * count * dimensions))))
    return jax.lax.fori_loop(0, steps, improve, centroids)
