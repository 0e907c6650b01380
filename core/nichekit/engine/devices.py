"""Spreading a batch over several devices, in one process or many.

A run's state is the same on every device. Only evaluation and neighbour queries are split.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from nichekit.engine import require
from nichekit.engine.errors import SettingError
from nichekit.engine.types import Tree

Batched = Callable[[Tree, Tree], Tree]


def make_mesh(devices: int | str) -> Mesh | None:
    """A mesh of that many devices, or of `"all"`. None stands for a single one."""
    if devices != "all":
        require.integer("devices", devices)
    if devices == 1:
        return None
    found = jax.devices()
    count = len(found) if devices == "all" else int(devices)
    if count > len(found):
        raise SettingError("devices", f"is {count}, but JAX sees {len(found)}.")
    return Mesh(np.array(found[:count]), ("batch",)) if count > 1 else None


def whole(tree: Tree, mesh: Mesh | None) -> Tree:
    """Gives every device all of `tree`."""
    return _constrain(tree, mesh, PartitionSpec())


def as_one_batch(function: Batched, rows: Tree, common: Tree, mesh: Mesh | None) -> Tree:
    """`function(rows, common)`, split by the compiler so that it still sees the whole batch."""
    result = function(_constrain(rows, mesh, PartitionSpec("batch")), common)
    return whole(_constrain(result, mesh, PartitionSpec("batch")), mesh)


def by_rows(function: Batched, rows: Tree, common: Tree, mesh: Mesh | None) -> Tree:
    """`function(rows, common)`, each device taking its share of `rows` and all of `common`.

    The function must treat rows independently. They are dealt in turn, so that rows sorted by
    cost still load the devices evenly.
    """
    if mesh is None:
        return function(rows, common)
    count = len(jax.tree.leaves(rows)[0])
    share = -(-count // mesh.size)
    dealt = jnp.minimum(jnp.arange(share * mesh.size), count - 1).reshape(share, -1).T.ravel()
    parts = jax.shard_map(
        function,
        mesh=mesh,
        in_specs=(PartitionSpec("batch"), PartitionSpec()),
        out_specs=PartitionSpec("batch"),
        check_vma=False,
    )(jax.tree.map(lambda x: x[dealt], rows), common)
    place = jnp.arange(count) % mesh.size * share + jnp.arange(count) // mesh.size
    return jax.tree.map(lambda x: x[place], whole(parts, mesh))


def _constrain(tree: Tree, mesh: Mesh | None, spec: PartitionSpec) -> Tree:
    if mesh is None:
        return tree
    return jax.lax.with_sharding_constraint(tree, NamedSharding(mesh, spec))
