"""`function_task`, which makes a task from a JAX function of one genotype."""

import inspect
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from nichekit.engine import contracts, require
from nichekit.engine.errors import UserError, describe
from nichekit.engine.types import Evaluation, Task, Tree
from nichekit.files.objects import Objects
from nichekit.inputs import foreign, named_descriptors, signatures
from nichekit.inputs.space import Space

_GROUP = 32


def function_task(
    function: Callable[..., Any],
    init: Space | int | Callable[[Array], Tree],
    *,
    bounds: Any = None,
    fitness_offset: float = 0.0,
    vmap: Callable[[Callable[..., Any]], Callable[..., Any]] = jax.vmap,
) -> Task:
    """Makes a task from a JAX function of one genotype.

    JAX traces the function once, so it must use `jax.numpy` and draw random numbers from a key.
    For any other Python function, use `host_task`.

    Args:
        function: From a genotype to `(fitness, descriptor)`, or to those and a dict of extras.
            The descriptor may be a dict of named numbers. If the function has a parameter named
            `key`, it gets a fresh random key there.
        init: A `Space`, in which a choice is its index. Or a number of genes, each drawn uniformly
            from 0..1. Or a function from a key to one genotype, which may be any pytree.
        bounds: The descriptor's `(low, high)`, or a dict of those by name. The QD score, coverage
            and MAP-Elites need them.
        fitness_offset: Added to fitness in the QD score. Make it at least minus the worst fitness.
        vmap: What makes the function take a batch. `nichekit_tasks.simd.vmap` suits a simulator.
    """
    require.number("fitness_offset", fitness_offset, least=-float("inf"))
    wants_key = "key" in inspect.signature(function).parameters.keys() - signatures.bound_keywords(
        function
    )
    if signatures.is_async(function):
        raise UserError("JAX cannot await an async function. Give it to nichekit.host_task.")

    order = named_descriptors.Order(bounds)

    def evaluate_one(key: Array, genotype: Tree) -> Evaluation:
        values = function(genotype, key=key) if wants_key else function(genotype)
        values = foreign.in_result_order(values)
        if not isinstance(values, tuple | list) or len(values) not in (2, 3):
            raise UserError("The function must return (fitness, descriptor).")
        fitness = jnp.asarray(values[0])
        descriptor = jnp.atleast_1d(jnp.asarray(order.as_list(values[1])))
        contracts.shape("fitness", fitness, ())
        contracts.shape("descriptor", descriptor, ("D",))
        return Evaluation(fitness, descriptor, *values[2:])

    evaluate_one.__name__ = getattr(function, "__name__", "the function")
    evaluate_all = vmap(evaluate_one)

    def evaluate(key: Array, genotypes: Tree, *, wanted: Array | None = None) -> Evaluation:
        rows = jax.random.split(key, len(jax.tree.leaves(genotypes)[0])), genotypes
        try:
            if wanted is None:
                return evaluate_all(*rows)
            return jax.lax.cond(
                wanted.all(),
                lambda: evaluate_all(*rows),
                lambda: _evaluate_wanted(evaluate_all, rows, wanted),
            )
        except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
            raise UserError(contracts.untraceable_message(error)) from error

    return Task(
        init=genotype_sampler(init),
        evaluate=evaluate,
        bounds=bounds,
        fitness_offset=fitness_offset,
        deterministic=not wants_key,
        hints={named_descriptors.ORDER: order},
        space=init if isinstance(init, Space) else None,
    )


def genotype_sampler(init: Space | int | Callable[[Array], Tree]) -> Callable[[Array, int], Tree]:
    """Makes a task's `init` from a space, a number of genes, or a function that draws one."""
    if isinstance(init, Space):
        return init.sample

    def draw_one(key: Array) -> Tree:
        assert callable(init)
        try:
            genotype = init(key)
        except (TypeError, IndexError) as error:
            raise UserError(
                f"JAX cannot trace `init` ({describe(error):.100}).\n"
                "It gets a key, from which it must draw a genotype with jax.random."
            ) from error
        for leaf in jax.tree.leaves(genotype):
            if not isinstance(leaf, Array) and np.asarray(leaf).dtype.kind in "OSU":
                raise UserError(
                    f"`init` must return arrays of numbers, and not {leaf!r:.40}. "
                    "A host_task takes texts and trees, as a list in nichekit.Objects."
                )
        return genotype

    if callable(init):
        return lambda key, count: jax.vmap(draw_one)(jax.random.split(key, count))
    if isinstance(init, Objects):
        raise UserError("JAX cannot evaluate objects. Use nichekit.host_task.")
    require.integer("init", init)
    return lambda key, count: jax.random.uniform(key, (count, init))


def _evaluate_wanted(batched: Callable[..., Any], rows: Tree, wanted: Array) -> Evaluation:
    """Evaluates the wanted rows alone: a few at a time, and the last of them singly."""
    order, count = jnp.nonzero(wanted, size=len(wanted))[0], wanted.sum()

    def in_groups(results: Evaluation, size: int, first: Any, end: Array) -> Evaluation:
        def fill(group: Array, results: Evaluation) -> Evaluation:
            indices = jax.lax.dynamic_slice_in_dim(order, group * size, size)
            new = batched(*jax.tree.map(lambda x: x[indices], rows))
            return jax.tree.map(lambda x, y: x.at[indices].set(y), results, new)

        return jax.lax.fori_loop(first, end, fill, results)

    size = min(_GROUP, len(wanted))
    results = in_groups(
        jax.tree.map(jnp.zeros_like, jax.eval_shape(batched, *rows)), size, 0, count // size
    )
    return in_groups(results, 1, count - count % size, count)
