"""Builds grids over a box of descriptors, and finds the best individual of each cell."""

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
    """A set of cells. A descriptor belongs to its nearest centroid, or to its bin if regular."""

    centroids: Array  # [C, D]
    low: Array  # [D]
    high: Array  # [D]
    # The number of bins along each axis, if the grid is regular.
    bins: tuple[int, ...] = field(default=(), metadata={"static": True})
    # The bounds as the user wrote them. They are kept only where they decide an individual's cell:
    # in a regular grid, and in one whose axes are scaled because their widths differ.
    box: tuple[tuple[float, float], ...] = field(default=(), metadata={"static": True})

    def cells(self, descriptors: Array, alive: Array) -> Array:
        """The cell [n] of each living descriptor."""
        if self.bins:
            axis_bins = (self._bin_along(axis, column) for axis, column in enumerate(descriptors.T))
            return jnp.ravel_multi_index(tuple(axis_bins), self.bins, mode="clip")
        centroids, all_cells = self.centroids, jnp.ones(len(self.centroids), bool)
        if self.box:
            descriptors, centroids = (
                (x - self.low) / (self.high - self.low) for x in (descriptors, centroids)
            )
        return neighbours.nearest_of(descriptors, centroids, 1, alive, all_cells).indices[:, 0]

    def _bin_along(self, axis: int, values: Array) -> Array:
        """The bin of each value along one axis of a regular grid.

        Arithmetic finds the bin to within one, and a comparison with its edges corrects that.
        """
        bins = self.bins[axis]
        along = jnp.floor((values - self.low[axis]) / (self.high - self.low)[axis] * bins)
        estimate = jnp.clip(along, 0, bins - 1).astype(jnp.int32)
        if not self.box:
            return estimate
        edges = jnp.asarray(_edges(*self.box[axis], bins, values.dtype))
        return jnp.clip(
            estimate + (values >= edges[estimate + 1]) - (values < edges[estimate]), 0, bins - 1
        )


def make_grid(
    key: Array,
    kind: str,
    count: int,
    bounds: tuple[Array, Array],
    samples: int,
    scaled: bool = True,
    shape: tuple[int, ...] = (),
) -> Grid:
    """Makes a `"regular"`, `"random"` or `"cvt"` grid of `count` cells within the bounds.

    A CVT is fitted to `samples` random points. If `scaled`, centroids are placed and compared as if
    every axis were equally wide. `shape` gives a regular grid's bins along each axis.
    """
    low, high = bounds
    box = _as_written(bounds)
    if kind == "regular":
        bins = shape or (_bins_per_axis(count, len(low)),) * len(low)
        axis_bins = jnp.stack(jnp.unravel_index(jnp.arange(count), bins), axis=1)
        return Grid(
            low + (axis_bins + 0.5) / (np.array(bins) if shape else bins[0]) * (high - low),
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


def from_centroids(centroids: Array, bounds: tuple[Array, Array]) -> Grid:
    """The grid of these centroids [C, D], with each axis scaled by the width of its bounds."""
    return Grid(centroids, *bounds, (), _as_written(bounds))


def _as_written(bounds: tuple[Array, Array]) -> tuple[tuple[float, float], ...]:
    """Each axis's bounds as their shortest decimals, such as 0.1, or nothing if they are traced."""
    if isinstance(bounds[0], jax.core.Tracer):
        return ()
    return tuple((float(str(a)), float(str(b))) for a, b in np.stack(bounds, 1))


def _edges(low: float, high: float, bins: int, dtype: np.dtype) -> np.ndarray:
    """The least value of each bin, and then the top of the last one [bins + 1].

    An edge that no float represents exactly is lowered a little, so that a value which was meant to
    lie on it falls in the bin above.
    """
    exact = (low * np.arange(bins, -1, -1) + high * np.arange(bins + 1)) / bins
    largest = max(abs(low), abs(high))
    representable = exact % (2**8 * np.spacing(np.array(largest, dtype))) == 0
    slack = min(np.finfo(dtype).eps * largest, 0.01 * (high - low) / bins)
    return np.where(representable, exact, exact - slack).astype(dtype)


def bounds_of(context: Context) -> tuple[Array, Array]:
    """The descriptors' bounds. Raises a `UserError` if there are none."""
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
    """Scores [n] in which each cell's fittest keeps its fitness, and the rest get -inf.

    Of equally fit members of a cell, the first wins.
    """
    index = jnp.arange(len(fitness))
    leading = jnp.where(fitness == best_fitness(fitness, cells, count)[cells], index, len(index))
    first = jnp.full(count, len(index)).at[cells].min(leading)
    return jnp.where(first[cells] == index, fitness, -jnp.inf)


def _bins_per_axis(count: int, dimensions: int) -> int:
    """The bins along each axis of a regular grid of `count` cells. Raises if there is none."""
    root = count ** (1 / dimensions)
    if round(root) ** dimensions == count:
        return round(root)
    if root < 2:
        raise UserError(
            f"A regular grid in {dimensions} dimensions has at least 2^{dimensions} cells, "
            f"not {count}. Use 'cvt'."
        )
    count_below, count_above = (side**dimensions for side in (math.floor(root), math.ceil(root)))
    raise UserError(
        f"A regular grid in {dimensions} dimensions cannot have {count} cells. "
        f"Use {count_below} or {count_above}, or 'cvt', or give its `shape`."
    )


def _lloyd(points: Array, count: int) -> Array:
    """The `count` centroids that k-means finds for `points` [S, D], which are centred on 0."""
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

        if dimensions <= distances.FEW_DIMENSIONS:  # as `assign`, but among the 3 nearest
            all_points = jnp.ones(size, bool)
            near = neighbours.nearest_of(
                points, centroids, min(3, count), all_points, all_points[:count]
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
