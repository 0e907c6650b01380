"""`host_operator`, which makes an operator from a plain Python function that the loop calls."""

import functools
import inspect
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from nichekit.engine import contracts, require
from nichekit.engine.errors import SettingError, UserError, shown
from nichekit.engine.types import Brood, Population, Reproduction, Tree
from nichekit.files import objects
from nichekit.files.objects import ObjectRefs, Objects
from nichekit.host import callbacks, calls
from nichekit.host.failures import Failure, parse_guarded
from nichekit.inputs import foreign, numbers


def host_operator(
    function: Callable[..., Any],
    parents: int = 1,
    *,
    workers: Any = None,
    threads: int = 0,
    timeout: float | None = None,
    batched: bool | int = False,
) -> Reproduction:
    """Makes an operator from any Python function, for arrays and for objects.

    An exception, a time-out, a dead worker or a result that is no genotype makes that offspring
    invalid, and it is not evaluated. An `async def` function is awaited, up to 64 calls at a time,
    or as many as `threads` says.

    Args:
        function: From copies of its parents' genotypes to a new one. If it has a parameter named
            `rng`, it gets a fresh NumPy Generator there, and likewise an integer as `seed`.
        parents: How many parents the function takes. They are drawn with replacement.
        workers: How many processes, or a Dask client or its scheduler's address. By default the
            function runs in this process, unless it has a `timeout`.
        threads: How many calls run at once in this process, in place of workers.
        timeout: The seconds that one call may take.
        batched: True if the function takes a batch for each parent and returns a batch, or the
            most rows that it takes in one call.
    """
    require.count("parents", parents, least=1)
    workers = 0 if workers is None and timeout is None else workers
    caller = calls.Caller(function, "offspring", workers, threads, timeout, batched, parents)

    try:
        inspect.signature(function).bind(*range(parents), **dict.fromkeys(caller.random_parameters))
    except TypeError as error:
        raise SettingError(
            "parents", f"is {parents}, which does not fit the function: {error}."
        ) from None
    except ValueError:  # a built-in that has no signature
        pass

    def reproduce(
        state: Tree, key: Array, population: Population, count: int, *, wanted: Any = None
    ) -> Brood:
        choose, vary = jax.random.split(key)
        slots = _draw_parents(choose, population, (parents, count))
        batches = [
            jax.tree.map(lambda x, rows=rows: x[rows], population.genotypes) for rows in slots
        ]
        wanted = jnp.ones(count, bool) if wanted is None else wanted
        genotypes, succeeded = callbacks.call_host(
            caller,
            functools.partial(_make_offspring, caller),
            jax.eval_shape(lambda *both: both, batches[0], wanted),
            batches,
            jax.random.bits(vary, (count,), jnp.uint32) >> 1,
            wanted,
        )
        return Brood(genotypes, jnp.where(succeeded[:, None], slots[:2].T, contracts.NO_OFFSPRING))

    return Reproduction(reproduce=reproduce, name=getattr(function, "__name__", "host_operator"))


def _draw_parents(key: Array, population: Population, shape: tuple[int, ...]) -> Array:
    if population.chances is not None:
        return jax.random.categorical(key, jnp.log(population.chances), shape=shape)
    living = jnp.nonzero(population.alive, size=len(population.alive))[0]
    return living[jax.random.randint(key, shape, 0, population.alive.sum())]


def _make_offspring(
    caller: calls.Caller, record: Any, parents: list[Tree], seeds: Any, wanted: Any
) -> Any:
    """The callback. Returns the offspring, and which succeeded. A failed row holds its parent."""
    batch, succeeded = jax.tree.map(np.array, parents[0]), np.zeros(len(seeds), bool)
    parse = functools.partial(_parse, batch)
    results = caller.call_rows(record, parents, np.flatnonzero(wanted), seeds, parse)
    caller.record_failures(list(results.values()))
    for row, result in results.items():
        if not isinstance(result, Failure):
            parts = [batch.table.put(result).words[0]] if isinstance(result, Objects) else result
            for column, part in zip(jax.tree.leaves(batch), parts, strict=True):
                column[row] = part
            succeeded[row] = True
    return batch, succeeded


def _parse(like: Tree, value: Any, count: int | None) -> list[Any]:
    """A genotype or a `Failure` for each row of a call. `count` is None if it had no batch."""
    if count is None:
        return [_parse_genotype(like, value)]
    value = foreign.unwrap(value)
    try:
        if isinstance(like, ObjectRefs) or isinstance(value, list):
            genotypes = [value] if isinstance(value, str | dict) else list(value)
        else:
            parts, structure = jax.tree.flatten(value)
            genotypes = [jax.tree.unflatten(structure, row) for row in zip(*parts, strict=True)]
    except (TypeError, ValueError):
        genotypes = []
    if len(genotypes) != count:
        returned = len(genotypes) or type(value).__name__
        raise UserError(f"The operator must return {count} genotypes, not {returned}.")
    return [parse_guarded(_parse_genotype, like, genotype) for genotype in genotypes]


def _parse_genotype(like: Tree, value: Any) -> Any:
    """Checks one offspring against the batch `like`. Returns `Objects` of one, or its arrays."""
    if value is None:
        raise UserError("The operator returned None, and no genotype.")
    if isinstance(like, ObjectRefs):
        return objects.from_json_texts([like.table.codec.text(value)])
    pairs = []
    try:
        jax.tree.map(lambda *both: pairs.append(both), like, value)
    except ValueError:
        raise UserError(
            f"The operator must return a genotype like its parent, not {shown(value)}."
        ) from None
    parts = []
    for column, part in pairs:
        part = numbers.to_array("offspring", part)
        contracts.shape("offspring", part, column.shape[1:])
        parts.append(numbers.as_genes("offspring", part, column.dtype))
    return parts
