"""Tasks from functions of one genotype."""

import inspect
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from nichekit.engine import contracts, require
from nichekit.engine.errors import UserError
from nichekit.engine.types import Evaluation, Task, Tree


def function_task(
    function: Callable[..., Any],
    init: int | Callable[[Array], Tree],
    *,
    bounds: tuple[Any, Any] | None = None,
    fitness_offset: float = 0.0,
    vmap: Callable[[Callable[..., Any]], Callable[..., Any]] = jax.vmap,
) -> Task:
    """A task from a JAX function of one genotype.

    Args:
        function: From a genotype to `(fitness, descriptor)`, or to those and a dict of extras.
            If it has a parameter named `key`, it gets a fresh random key there.
        init: A number of genes, each drawn uniformly from 0..1, or a function from a key to one
            genotype, which may be any pytree.
        bounds: The descriptor's `(low, high)`. The QD score, coverage and MAP-Elites need them.
        fitness_offset: Added to fitness in the QD score. Make it at least minus the worst fitness.
        vmap: What makes the function take a batch. `nichekit_tasks.simd.vmap` suits a simulator.
    """
    require.number("fitness_offset", fitness_offset, least=-float("inf"))
    wants_key = "key" in inspect.signature(function).parameters

    def evaluate_one(key: Array, genotype: Tree) -> Evaluation:
        values = function(genotype, key=key) if wants_key else function(genotype)
        if not isinstance(values, tuple | list) or len(values) not in (2, 3):
            raise UserError("The function must return (fitness, descriptor).")
        fitness, descriptor = jnp.asarray(values[0]), jnp.atleast_1d(jnp.asarray(values[1]))
        contracts.shape("fitness", fitness, ())
        contracts.shape("descriptor", descriptor, ("D",))
        return Evaluation(fitness, descriptor, *values[2:])

    evaluate_one.__name__ = getattr(function, "__name__", "the function")
    evaluate_all = vmap(evaluate_one)

    def evaluate(key: Array, genotypes: Tree) -> Evaluation:
        keys = jax.random.split(key, len(jax.tree.leaves(genotypes)[0]))
        try:
            return evaluate_all(keys, genotypes)
        except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
            raise UserError(
                f"JAX cannot trace the function ({type(error).__name__}). Write it with jax.numpy, "
                "or use nichekit.Optimizer, which takes any Python code."
            ) from error

    return Task(
        init=sampler(init),
        evaluate=evaluate,
        bounds=bounds,
        fitness_offset=fitness_offset,
        deterministic=not wants_key,
    )


def sampler(init: int | Callable[[Array], Tree]) -> Callable[[Array, int], Tree]:
    """A task's `init`, from a number of genes or a function that draws one genotype."""
    if callable(init):
        return lambda key, count: jax.vmap(init)(jax.random.split(key, count))
    require.integer("init", init)
    return lambda key, count: jax.random.uniform(key, (count, init))
