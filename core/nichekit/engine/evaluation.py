"""Evaluating a batch: checked, spread over devices, and repeated."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import Mesh

from nichekit.engine import contracts, devices
from nichekit.engine.types import Evaluation, Task, Tree


def evaluate(
    task: Task, key: Array, genotypes: Tree, wanted: Array | None, repeats: int, mesh: Mesh | None
) -> Evaluation:
    """Rows that are not `wanted` [n] are not computed if the task can leave them out."""

    def checked(rows: tuple[Tree, Array | None], key: Array) -> Evaluation:
        mask = {} if rows[1] is None or not contracts.takes_mask(task) else {"wanted": rows[1]}
        with contracts.blame(task):
            result = task.evaluate(key, rows[0], **mask)
            return contracts.evaluation(result, len(jax.tree.leaves(rows[0])[0]))

    def once(key: Array) -> Evaluation:
        spread = devices.by_rows if task.deterministic else devices.as_one_batch
        return spread(checked, (genotypes, wanted), key, mesh)

    if repeats == 1:
        return once(key)
    fitness, descriptors, extras = jax.lax.map(once, jax.random.split(key, repeats))
    # The mean of two trajectories is no trajectory, and that of two labels no label.
    firsts = jax.tree.map(lambda x: x[0], extras)
    means = jax.tree.map(
        lambda x: x.mean(0) if jnp.issubdtype(x.dtype, jnp.floating) else x[0], extras
    )
    extras = {name: (firsts if name == "observations" else means)[name] for name in extras}
    return Evaluation(fitness.mean(0), descriptors.mean(0), extras)


def counted(total: Array, more: Array) -> Array:
    """Adds to a count that is held as its low and high 32 bits."""
    low = total[0] + more.astype(jnp.uint32)
    return jnp.stack([low, total[1] + (low < total[0])])
