"""Evaluating a batch: checked, and spread over devices."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import Mesh

from nichekit.engine import contracts, devices
from nichekit.engine.types import Evaluation, Task, Tree


def evaluate(
    task: Task, key: Array, genotypes: Tree, wanted: Array | None, mesh: Mesh | None
) -> Evaluation:
    """Rows that are not `wanted` [n] are not computed if the task can leave them out."""

    def checked(rows: tuple[Tree, Array | None], key: Array) -> Evaluation:
        masked = rows[1] is not None and contracts.takes_mask(task.evaluate)
        mask = {"wanted": rows[1]} if masked else {}
        with contracts.blame(task):
            result = task.evaluate(key, rows[0], **mask)
            return contracts.evaluation(result, len(jax.tree.leaves(rows[0])[0]))

    spread = devices.by_rows if task.deterministic else devices.as_one_batch
    return spread(checked, (genotypes, wanted), key, mesh)


def counted(total: Array, more: Array) -> Array:
    """Adds to a count that is held as its low and high 32 bits."""
    low = total[0] + more.astype(jnp.uint32)
    return jnp.stack([low, total[1] + (low < total[0])])
