"""`host_operator`, which makes an operator from a plain Python function that the loop calls."""

import functools
import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from nichekit.engine import contracts, require
from nichekit.engine.errors import SettingError, UserError, shown
from nichekit.engine.types import Brood, Context, Population, Reproduction, Tree
from nichekit.files import objects
from nichekit.files.objects import ObjectRefs, Objects
from nichekit.host import callbacks, calls
from nichekit.host.failures import Failure, parse_guarded
from nichekit.inputs import foreign, named_descriptors, numbers
from nichekit.inputs.space import Space

_DETAILS = ("fitness", "descriptors", "extras")


@jax.tree_util.register_static
@dataclass(frozen=True)
class _UserTerms:
    """The operator's state: the user's own terms for the genotypes and the descriptors."""

    space: Space | None = None
    descriptor_names: tuple[str, ...] = ()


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
            `rng`, it gets a fresh NumPy Generator there, and likewise an integer as `seed`. One
            named `fitness`, `descriptors` or `extras` gets the parent's, or with several parents a
            list of theirs. In a space, a number that it takes out of its range is clipped.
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
    caller = calls.Caller(
        function, "offspring", workers, threads, timeout, batched, parents, _DETAILS
    )
    by_name = dict.fromkeys((*caller.random_parameters, *caller.details))
    try:
        inspect.signature(function).bind(*range(parents), **by_name)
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
        known = {name: getattr(population, name) for name in caller.details}
        details = [jax.tree.map(lambda x, rows=rows: x[rows], known) for rows in slots]
        wanted = jnp.ones(count, bool) if wanted is None else wanted
        genotypes, succeeded = callbacks.call_host(
            caller,
            functools.partial(_make_offspring, caller, state or _UserTerms()),
            jax.eval_shape(lambda *both: both, batches[0], wanted),
            batches,
            details,
            jax.random.bits(vary, (count,), jnp.uint32) >> 1,
            wanted,
        )
        return Brood(genotypes, jnp.where(succeeded[:, None], slots[:2].T, contracts.NO_OFFSPRING))

    def init(key: Array, context: Context) -> Tree:
        assert context.population
        size = context.population.descriptors.shape[1]
        terms = _UserTerms(context.task.space, named_descriptors.of_task(context.task, size))
        return terms if terms.space or caller.details else ()

    name = getattr(function, "__name__", "host_operator")
    return Reproduction(init=init, reproduce=reproduce, name=name)


def _draw_parents(key: Array, population: Population, shape: tuple[int, ...]) -> Array:
    if population.chances is not None:
        return jax.random.categorical(key, jnp.log(population.chances), shape=shape)
    living = jnp.nonzero(population.alive, size=len(population.alive))[0]
    return living[jax.random.randint(key, shape, 0, population.alive.sum())]


def _make_offspring(
    caller: calls.Caller,
    terms: _UserTerms,
    record: Any,
    parents: list[Tree],
    details: list[dict[str, Tree]],
    seeds: Any,
    wanted: Any,
) -> Any:
    """The callback. Returns the offspring, and which succeeded. A failed row holds its parent."""
    batch, succeeded = jax.tree.map(np.array, parents[0]), np.zeros(len(seeds), bool)
    parse = functools.partial(_parse, batch, terms.space)
    describe = functools.partial(_describe_parents, objects.resolve_refs(details), terms)
    results = caller.call_rows(
        record,
        parents,
        np.flatnonzero(wanted),
        seeds,
        parse,
        space=terms.space,
        details=describe if caller.details else None,
    )
    caller.record_failures(list(results.values()))
    for row, result in results.items():
        if not isinstance(result, Failure):
            parts = [batch.table.put(result).words[0]] if isinstance(result, Objects) else result
            for column, part in zip(jax.tree.leaves(batch), parts, strict=True):
                column[row] = part
            succeeded[row] = True
    return batch, succeeded


def _describe_parents(
    details: list[dict[str, Tree]], terms: _UserTerms, rows: Any
) -> dict[str, Any]:
    """What the function has asked to know of the parents in one row, or in a list of rows."""

    def take(column: Any) -> Any:
        values = column[rows]
        if isinstance(column, Objects):
            return list(values) if isinstance(rows, list) else values
        return values.copy() if values.ndim else values.item()

    parents = jax.tree.map(take, details, is_leaf=objects.is_objects)
    for parent in parents:
        if "descriptors" in parent and terms.descriptor_names:
            values = parent["descriptors"].T
            columns = list(values) if isinstance(rows, list) else values.tolist()
            parent["descriptors"] = dict(zip(terms.descriptor_names, columns, strict=True))
    if len(parents) == 1:
        return parents[0]
    return {name: [parent[name] for parent in parents] for name in parents[0]}


def _parse(like: Tree, space: Space | None, value: Any, count: int | None) -> list[Any]:
    """A genotype or a `Failure` for each row of a call. `count` is None if it had no batch."""
    if count is None:
        return [_parse_genotype(like, space, value)]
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
    return [parse_guarded(_parse_genotype, like, space, genotype) for genotype in genotypes]


def _parse_genotype(like: Tree, space: Space | None, value: Any) -> Any:
    """Checks one offspring against the batch `like`. Returns `Objects` of one, or its arrays."""
    if value is None:
        raise UserError("The operator returned None, and no genotype.")
    if isinstance(like, ObjectRefs):
        return objects.from_json_texts([like.table.codec.text(value)])
    if space:
        return [x[0] for x in jax.tree.leaves(space.encode([value], clip=True))]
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
