"""An operator from a plain Python function, which the compiled loop calls out to."""

import functools
import inspect
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from nichekit.engine import contracts, require
from nichekit.engine.errors import SettingError, UserError
from nichekit.engine.types import Brood, Population, Reproduction, Tree
from nichekit.files import objects
from nichekit.files.objects import Numbers, Objects
from nichekit.problems import calls, numbers
from nichekit.problems.workers import Failure


def host_operator(
    function: Callable[..., Any],
    parents: int = 1,
    *,
    workers: Any = None,
    threads: int = 0,
    timeout: float | None = None,
    batched: bool | int = False,
) -> Reproduction:
    """An operator from any Python function, for arrays and for objects.

    An exception, a time-out, a dead worker or a result that is no genotype makes that offspring
    invalid, and it is not evaluated.

    Args:
        function: From copies of its parents' genotypes to a new one. If it has a parameter named
            `rng`, it gets a fresh NumPy Generator there, and likewise an integer as `seed`.
        parents: How many it takes. They are drawn from the living, with replacement.
        workers: As for `host_task`. By default it runs in this process, unless it has a `timeout`.
        threads: As for `host_task`.
        timeout: Likewise.
        batched: Likewise: it gets a batch for each parent, and returns one.
    """
    require.count("parents", parents, least=1)
    workers = 0 if workers is None and timeout is None else workers
    caller = calls.Caller(function, "offspring", workers, threads, timeout, batched)

    try:
        inspect.signature(function).bind(*range(parents), **dict.fromkeys(caller.seeded))
    except TypeError as error:
        raise SettingError(
            "parents", f"is {parents}, which does not fit the function: {error}."
        ) from None
    except ValueError:  # a built-in that has no signature
        pass

    def reproduce(
        state: Tree, key: Array, population: Population, count: int, *, wanted: Any = None
    ) -> Brood:
        caller.announce()
        choose, vary = jax.random.split(key)
        slots = _drawn(choose, population, (parents, count))
        given = [jax.tree.map(lambda x, own=own: x[own], population.genotypes) for own in slots]
        wanted = jnp.ones(count, bool) if wanted is None else wanted
        genotypes, made = jax.pure_callback(
            functools.partial(_offspring, caller),
            jax.eval_shape(lambda *both: both, given[0], wanted),
            *(given, jax.random.bits(vary, (count,), jnp.uint32) >> 1, wanted),
            vmap_method="sequential",
        )
        return Brood(genotypes, jnp.where(made[:, None], slots[:2].T, contracts.UNMADE))

    return Reproduction(reproduce=reproduce, name=getattr(function, "__name__", "host_operator"))


def _drawn(key: Array, population: Population, shape: tuple[int, ...]) -> Array:
    if population.chances is not None:
        return jax.random.categorical(key, jnp.log(population.chances), shape=shape)
    living = jnp.nonzero(population.alive, size=len(population.alive))[0]
    return living[jax.random.randint(key, shape, 0, population.alive.sum())]


def _offspring(caller: calls.Caller, given: list[Tree], seeds: Array, wanted: Array) -> Any:
    """The genotypes, and which of them were made. The rest are their first parents'."""
    batch, made = jax.tree.map(np.array, given[0]), np.zeros(len(seeds), bool)
    checked = functools.partial(_checked, batch)
    results = caller.results(given, np.flatnonzero(wanted), np.asarray(seeds), checked)
    caller.account(list(results.values()))
    for row, found in results.items():
        if not isinstance(found, Failure):
            parts = [batch.shelf.put(found).words[0]] if isinstance(found, Objects) else found
            for column, part in zip(jax.tree.leaves(batch), parts, strict=True):
                column[row] = part
            made[row] = True
    return batch, made


def _checked(like: Tree, value: Any, count: int | None) -> list[Any]:
    if count is None:
        return [_genotype(like, value)]
    try:
        if isinstance(like, Numbers) or isinstance(value, list):
            each = [value] if isinstance(value, str | dict) else list(value)
        else:
            parts, structure = jax.tree.flatten(value)
            each = [jax.tree.unflatten(structure, row) for row in zip(*parts, strict=True)]
    except (TypeError, ValueError):
        each = []
    if len(each) != count:
        raise UserError(
            f"The operator must return {count} genotypes, not {len(each) or type(value).__name__}."
        )
    results = []
    for one in each:
        try:
            results.append(_genotype(like, one))
        except UserError as error:
            results.append(calls.failure(error))
    return results


def _genotype(like: Tree, value: Any) -> Any:
    """One object, or the parts of one genotype of the batch `like`."""
    if value is None:
        raise UserError("The operator returned None, and no genotype.")
    if isinstance(like, Numbers):
        return objects.of([like.shelf.codec.text(value)])
    pairs = []
    try:
        jax.tree.map(lambda *both: pairs.append(both), like, value)
    except ValueError:
        raise UserError(
            f"The operator must return a genotype like its parent, not {value!r:.60}."
        ) from None
    found = []
    for column, part in pairs:
        part = numbers.array("offspring", part)
        contracts.shape("offspring", part, column.shape[1:])
        found.append(numbers.as_genes("offspring", part, column.dtype))
    return found
