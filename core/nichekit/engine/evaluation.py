"""Calls the task: to draw random genotypes, and to evaluate a batch on one device or several."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import Mesh

from nichekit.engine import contracts, devices, selection
from nichekit.engine.errors import UserError
from nichekit.engine.parts import Parts
from nichekit.engine.types import Evaluation, Population, State, Task, Tree


def random_genotypes(task: Task, key: Array, count: int) -> Tree:
    """A batch of `count` genotypes from the task's `init`."""
    with contracts.blame(task):
        genotypes = jax.tree.map(jnp.asarray, task.init(key, count))
        contracts.check_batch("genotypes", genotypes, count)
    return genotypes


def evaluate_once(
    task: Task, key: Array, genotypes: Tree, wanted: Array | None, mesh: Mesh | None
) -> Evaluation:
    """Evaluates a batch. Rows that are not `wanted` [n] are skipped if the task can do that."""

    def evaluate_rows(rows: tuple[Tree, Array | None], key: Array) -> Evaluation:
        genotypes, wanted = rows
        options = {}
        if wanted is not None and contracts.takes_mask(task.evaluate):
            options["wanted"] = wanted
        with contracts.blame(task):
            result = _by_position(task.evaluate(key, genotypes, **options), task.descriptor_names)
            return contracts.check_evaluation(result, len(jax.tree.leaves(genotypes)[0]))

    spread = devices.by_rows if task.deterministic else devices.as_one_batch
    return spread(evaluate_rows, (genotypes, wanted), key, mesh)


def _by_position(result: Any, names: tuple[str, ...]) -> Any:
    """Makes an array [n, D] of descriptors that came as a dict of columns."""
    if not (isinstance(result, tuple) and len(result) > 1 and isinstance(result[1], Mapping)):
        return result
    if result[1].keys() != set(names):
        raise UserError(
            f"Its descriptors are {list(result[1])}, and its `descriptor_names` {list(names)}. "
            "Set those, or give `bounds` as a dict."
        )
    return result[0], jnp.stack([result[1][name] for name in names], axis=1), *result[2:]


def take_sample(
    loop: Parts, task: Task, key: Array, genotypes: Tree, wanted: Array | None = None
) -> Evaluation:
    """One sample of each genotype, which the sampling may make the mean of several evaluations."""
    return loop.sampling.sample(
        lambda key: evaluate_once(task, key, genotypes, wanted, loop.mesh), key
    )


def count_invalid(loop: Parts, evaluated: Array, individuals: Population) -> Array:
    """How many evaluations were spent on rows that were `evaluated` [n] and are not alive."""
    return loop.sampling.cost * (evaluated & ~individuals.alive).sum(dtype=jnp.int32)


def record_samples(
    loop: Parts, state: State, individuals: Population, wanted: Array
) -> tuple[State, Population]:
    """Counts one new sample of each `wanted` [n] individual, and empties the other rows."""
    cost = loop.sampling.cost
    state = replace(
        state,
        invalid=state.invalid + count_invalid(loop, wanted, individuals),
        evaluations=_add_in_64_bits(state.evaluations, cost * wanted.sum()),
    )
    individuals = replace(individuals, samples=cost * wanted.astype(jnp.int32))
    return state, selection.vacate(individuals, wanted)


def _add_in_64_bits(total: Array, amount: Array) -> Array:
    """Adds to a count that is held as its low and high 32 bits."""
    low = total[0] + amount.astype(jnp.uint32)
    return jnp.stack([low, total[1] + (low < total[0])])
