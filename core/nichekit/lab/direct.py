"""A run from Python, with no gin and no folder."""

import inspect
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from nichekit import contracts, require
from nichekit.errors import UserError, suggest
from nichekit.lab import experiment, result
from nichekit.lab.program import Program
from nichekit.loop import Loop
from nichekit.registry import Registry
from nichekit.types import Evaluation, Task, Tree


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


def run(
    task: Task | str,
    competition: Any = None,
    reproduction: Any = None,
    *,
    generations: int = 1000,
    seed: int = 0,
    log_every: int = 10,
    metrics: Sequence[Any] | None = None,
    encoder: Any = None,
    **options: Any,
) -> result.Result:
    """Runs a search and returns its result.

    Each component is a registered name, or what a factory returned, or a plain function.

    Args:
        task: The problem.
        competition: By default `"dns"`.
        reproduction: By default `"iso_line"`.
        generations: How many follow the first, random one.
        seed: The same seed gives the same result.
        log_every: The generations between two rows of metrics.
        metrics: By default `["projected"]`, or `["nearest_neighbour"]` for a task with no bounds.
        encoder: Learns the descriptors that compete.
        **options: For `Loop`: `population_size`, `batch_size`, `repeats`, `reevaluate`, `devices`.
    """
    experiment.Schedule(seed=seed, generations=generations, log_every=log_every)
    known = {*inspect.signature(Loop).parameters, *inspect.signature(run).parameters} - {"options"}
    for name in options.keys() - known:
        raise UserError(f"run() has no parameter '{name}'. {suggest(name, known)}")
    registry = Registry()
    task = resolve(registry, "task", task)
    if callable(task):
        raise UserError("`task` is a function. Wrap it: nichekit.function_task(function, genes).")
    task = contracts.component(Task, task)
    loop = Loop(
        task,
        resolve(registry, "competition", competition),
        resolve(registry, "reproduction", reproduction),
        metrics=resolve_metrics(registry, metrics, task.bounds),
        encoder=encoder and resolve(registry, "encoder", encoder),
        **options,
    )
    program, observe, rows = Program(loop), registry.observe_with(()), []
    state = program.start(seed)
    for state, row in program.stops(state, generations, log_every):  # noqa: B007, B020
        if row:
            rows.append(row)
            observe(row=dict(row), folder=None, final=row["generation"] == generations)
    return result.Result(task, result.living(state.population), result.columns(rows))


def resolve(registry: Registry, kind: str, given: Any) -> Any:
    """The component for a name, for None, or for a factory that the user forgot to call."""
    given = registry.default(kind) if given is None else given
    if isinstance(given, str):
        return registry.find(kind, given).build()
    factories = (e for e in registry.entries.values() if e.factory is given and e.kind == kind)
    entry = next(factories, None)
    return entry.build() if entry else given


def resolve_metrics(registry: Registry, metrics: Sequence[Any] | None, bounds: Any) -> list[Any]:
    if metrics is None:
        metrics = [experiment.default_metric(bounds, registry)]
    listed = metrics if isinstance(metrics, list | tuple) else [metrics]
    return [resolve(registry, "metric", metric) for metric in listed]
