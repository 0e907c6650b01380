"""A competition's grid. It remembers the survivors' cells, and looks up only the offspring's."""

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
    # Each [N + B], the survivors' first: their cells, and a checksum of the descriptors that gave
    # those. None if descriptors are expected to change, or if finding a cell is as quick.
    cached_cells: Array | None
    cached_checksums: Array | None
    survivors: int = field(metadata={"static": True})


Own = TypeVar("Own", bound=Archive)


def fields(grid: Grid, context: Context) -> tuple[Grid, Any, Any, int]:
    """Those of a new `Archive`, or the first of a class that extends it."""
    none = jnp.zeros(context.population_size + context.batch_size, jnp.int32)
    cache = (none - 1, none) if context.fixed_descriptors and not grid.bins else (None, None)
    return grid, cache[0], cache[1], context.population_size


def cells_of(archive: Own, fitness: Array, descriptors: Array) -> tuple[Array, Own]:
    """The cell [n] of each living contestant."""
    alive, grid, known = fitness > -jnp.inf, archive.grid, archive.cached_cells
    if known is None:
        return grid.cells(descriptors, alive), archive
    checksums, old = _checksums(descriptors), archive.survivors
    changed = (known < 0) | (checksums != archive.cached_checksums)  # as by a user's hand
    cells = jax.lax.cond(
        (alive & changed)[:old].any(),
        lambda: grid.cells(descriptors, alive),
        lambda: jnp.asarray(known).at[old:].set(grid.cells(descriptors[old:], alive[old:])),
    )
    known = jnp.where(alive, cells, -1)
    return jnp.maximum(cells, 0), replace(archive, cached_cells=known, cached_checksums=checksums)


def keep(archive: Own, indices: Array) -> Own:
    cache = archive.cached_cells, archive.cached_checksums
    cells, checksums = jax.tree.map(lambda x: x.at[: len(indices)].set(x[indices]), cache)
    return replace(archive, cached_cells=cells, cached_checksums=checksums)


def _checksums(descriptors: Array) -> Array:
    words = jnp.asarray(descriptors).view(jnp.int32)
    weights = np.random.default_rng(0).integers(2**31, size=words.shape[1], dtype=np.int32) | 1
    return ((words ^ (words >> 15)) * weights).sum(1, dtype=jnp.int32) | 1
