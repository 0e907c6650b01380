"""Spreads a batch over several devices, in one process or many.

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
    """Returns a mesh of that many devices, or of `"all"`. For a single device it returns None."""
    if devices != "all":
        require.integer("devices", devices)
    if devices == 1:
        return None
    visible = jax.devices()
    count = len(visible) if devices == "all" else int(devices)
    if count > len(visible):
        raise SettingError("devices", f"is {count}, but JAX sees {len(visible)}.")
    return Mesh(np.array(visible[:count]), ("batch",)) if count > 1 else None


def replicate(tree: Tree, mesh: Mesh | None) -> Tree:
    """Gives every device all of `tree`."""
    return _constrain(tree, mesh, PartitionSpec())


def as_one_batch(function: Batched, rows: Tree, common: Tree, mesh: Mesh | None) -> Tree:
    """Calls `function(rows, common)` on the whole batch, and lets the compiler split the work."""
    result = function(_constrain(rows, mesh, PartitionSpec("batch")), common)
    return replicate(_constrain(result, mesh, PartitionSpec("batch")), mesh)


def by_rows(function: Batched, rows: Tree, common: Tree, mesh: Mesh | None) -> Tree:
    """Calls `function(rows, common)` on each device, with a share of `rows` and all of `common`.

    The function must treat rows independently. They are dealt in turn, so that rows sorted by cost
    still load the devices evenly.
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
    return jax.tree.map(lambda x: x[place], replicate(parts, mesh))


def _constrain(tree: Tree, mesh: Mesh | None, spec: PartitionSpec) -> Tree:
    if mesh is None:
        return tree
    return jax.lax.with_sharding_constraint(tree, NamedSharding(mesh, spec))
