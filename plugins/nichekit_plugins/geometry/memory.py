"""The nearest fitter individuals, at a cost that follows the batch and not the population.

A competition carries a `Memory` from one generation to the next. The kernel checks every row of it
against the contestants, so no change to the population can make it wrong, only useless.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from nichekit import Context, require
from nichekit_plugins.geometry import dispatch, measures, neighbours
from nichekit_plugins.geometry.measures import EUCLIDEAN, Distance

_SPARE = 3
# Where it is quicker than a new search, as `benchmarks/incremental.py` shows.
_LEAST_POPULATION, _FEW_DIMENSIONS = 512, 4
_LEAST_BATCHES, _LEAST_BATCHES_IN_FEW = 2, 30  # that the population holds


class Memory(NamedTuple):
    """The last contestants, and their neighbours. All zeros is an empty one."""

    filled: Array
    slots: Array  # [N], of the survivors among them
    fitness: Array  # [n]
    points: Array  # [n, D]
    squared: Array  # [n, K]
    indices: Array  # [n, K]


def blank(context: Context, k: int, distance: Distance) -> Memory | None:
    """An empty memory, or None where one would not pay."""
    size, dimensions = context.population_size, context.descriptor_size + (distance == "cosine")
    batches = _LEAST_BATCHES_IN_FEW if dimensions <= _FEW_DIMENSIONS else _LEAST_BATCHES
    if size < max(_LEAST_POPULATION, 8 * k, batches * context.batch_size):
        return None
    if distance not in (EUCLIDEAN, "cosine"):
        return None
    shape = size + context.batch_size, k + _SPARE
    return Memory(
        jnp.zeros((), bool),
        jnp.zeros(size, jnp.int32),
        jnp.zeros(shape[0]),
        jnp.zeros((shape[0], dimensions)),
        jnp.zeros(shape),
        jnp.zeros(shape, jnp.int32),
    )


def kept(memory: Memory | None, indices: Array) -> Memory | None:
    """After selection, as in `Competition.keep`."""
    if memory is None or indices.shape != memory.slots.shape:
        return memory
    return memory._replace(slots=indices.astype(jnp.int32))


def fits(memory: Memory, descriptors: Array, distance: Distance) -> bool:
    """A rule that wraps another may hand it only a part of the contestants."""
    count, size = memory.points.shape
    return descriptors.shape == (count, size - (distance == "cosine"))


def to_fitter(
    memory: Memory, fitness: Array, points: Array, k: int, ties: str, distance: Distance
) -> tuple[Array, Memory]:
    """As `neighbours.to_fitter`, and the memory of these contestants."""
    require.shape("descriptors", points, (len(fitness), "D"))
    if distance == "cosine":
        squared, memory = to_fitter(memory, fitness, measures.on_sphere(points), k, ties, EUCLIDEAN)
        return (squared / 2) ** 2, memory
    itself = int(ties == "inclusive")  # which is then among the fitter
    # The k nearest come as an array of their own: XLA may sum a slice in another order.
    results = [
        ((len(points), k + itself), points.dtype),
        *((x.shape, x.dtype) for x in memory[-2:]),
    ]
    operands = fitness, points, jnp.where(memory.filled, memory.slots, -1), *memory[2:]
    squared, *lists = dispatch.call(
        "update.nearest_fitter", _afresh, results, *operands, k=k + itself, ties=ties
    )
    squared = neighbours.with_gradient(squared, lists[1][:, : k + itself], points, points)
    return squared[:, itself:], Memory(jnp.ones((), bool), memory.slots, fitness, points, *lists)


def _afresh(fitness: Array, points: Array, *memory: Array, k: int, ties: str) -> list[Array]:
    squared, indices = neighbours.fitter_in_jax(fitness, points, k, ties)
    spare = (0, 0), (0, memory[-1].shape[1] - k)
    return [squared, jnp.pad(squared, spare, "edge"), jnp.pad(indices, spare, constant_values=-1)]
