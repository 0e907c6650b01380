"""The state that the grid competitions share: a grid, and a cache of the survivors' cells.

With the cache, a generation looks up only the offspring's cells.
"""

from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from nichekit import Context
from nichekit_plugins.geometry.grids import Grid


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Archive:
    grid: Grid
    # Each is [N + B], with the survivors first: every contestant's cell, and a checksum of the
    # descriptor that gave it. Both are None if descriptors are expected to change, or if finding a
    # cell is as quick as checking the cache.
    cached_cells: Array | None
    cached_checksums: Array | None
    survivors: int = field(metadata={"static": True})


AnyArchive = TypeVar("AnyArchive", bound=Archive)


def initial_fields(grid: Grid, context: Context) -> tuple[Grid, Any, Any, int]:
    """The fields of a new `Archive`, which are also the first fields of any subclass."""
    zeros = jnp.zeros(context.population_size + context.batch_size, jnp.int32)
    cache = (zeros - 1, zeros) if context.fixed_descriptors and not grid.bins else (None, None)
    return grid, cache[0], cache[1], context.population_size


def cells_of(archive: AnyArchive, fitness: Array, descriptors: Array) -> tuple[Array, AnyArchive]:
    """Returns the cell [n] of each living contestant, and the archive with its cache updated."""
    alive, grid, cached = fitness > -jnp.inf, archive.grid, archive.cached_cells
    if cached is None:
        return grid.cells(descriptors, alive), archive
    checksums, survivors = _checksums(descriptors), archive.survivors
    changed = (cached < 0) | (checksums != archive.cached_checksums)  # a user may edit them
    cells = jax.lax.cond(
        (alive & changed)[:survivors].any(),
        lambda: grid.cells(descriptors, alive),
        lambda: (
            jnp.asarray(cached)
            .at[survivors:]
            .set(grid.cells(descriptors[survivors:], alive[survivors:]))
        ),
    )
    cached = jnp.where(alive, cells, -1)
    return jnp.maximum(cells, 0), replace(archive, cached_cells=cached, cached_checksums=checksums)


def keep(archive: AnyArchive, indices: Array) -> AnyArchive:
    """Moves the cached cells of the survivors, at `indices`, to the front."""
    cache = archive.cached_cells, archive.cached_checksums
    cells, checksums = jax.tree.map(lambda x: x.at[: len(indices)].set(x[indices]), cache)
    return replace(archive, cached_cells=cells, cached_checksums=checksums)


def _checksums(descriptors: Array) -> Array:
    words = jnp.asarray(descriptors).view(jnp.int32)
    weights = np.random.default_rng(0).integers(2**31, size=words.shape[1], dtype=np.int32) | 1
    return ((words ^ (words >> 15)) * weights).sum(1, dtype=jnp.int32) | 1
