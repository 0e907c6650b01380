"""A whole maze generation against QDax's MAP-Elites, and where its time goes."""

import functools
from typing import Any

import jax
import jax.numpy as jnp

from benchmarks.running import GENERATIONS, Running
from benchmarks.timing import duration, ratio, side_by_side, table
from nichekit.engine import selection
from nichekit.machine import compilation
from nichekit_tasks import maze
from nichekit_tasks.locomotion.environments import quietly
from nichekit_tasks.mazes import kheperax_adapter

POINTS = (1, 2, 30, 1000)


def main() -> None:
    runs = {points: Running("dns", points) for points in POINTS}
    timings = side_by_side({"qdax": qdax_update()} | {str(n): run for n, run in runs.items()})
    theirs = timings.pop("qdax")
    each = {int(points): timing.seconds / GENERATIONS for points, timing in timings.items()}
    rows = [
        [
            "QDax MAP-Elites, Kheperax",
            1,
            duration(theirs.seconds),
            "",
            "",
            f"{theirs.compiling:.1f} s",
        ]
    ]
    for points, seconds in each.items():
        against_qdax = ratio(theirs.seconds, seconds) if points == 1 else ""
        rest = [against_qdax, ratio(seconds, each[2]), f"{runs[points].compiling:.1f} s"]
        rows.append(["nichekit DNS, fused", f"{points:,}", duration(seconds), *rest])
    header = ["", "Points", "Generation", "Times as fast", "Cost against 2 points", "Compiling"]
    table("A maze generation, N = 1,024, B = 256", header, rows)
    header = ["Points", "Reproduce", "Evaluate", "Compete and select", "One log"]
    parts = ([f"{n:,}", *_parts(runs[n])] for n in (2, 30, 1000))
    table("The parts of a generation, each compiled and timed alone", header, parts)


def qdax_update(batch_size: int = 256) -> functools.partial[Any]:
    """One generation of QDax's MAP-Elites on Kheperax, with its arguments."""
    with quietly():
        from qdax.core.emitters.mutation_operators import isoline_variation
        from qdax.core.emitters.standard_emitters import MixingEmitter
        from qdax.core.map_elites import MAPElites

    key = jax.random.key(0)
    variation = functools.partial(isoline_variation, iso_sigma=0.005, line_sigma=0.05)
    score = kheperax_adapter.scoring_function("standard", 250, (8,))
    algorithm = MAPElites(
        scoring_function=lambda genotypes, key: score(genotypes, jax.random.key_data(key))[:3],
        emitter=MixingEmitter(None, variation, variation_percentage=1.0, batch_size=batch_size),
        metrics_function=lambda repertoire: {},
    )
    centroids = jax.random.uniform(key, (1024, 2))
    repertoire, state, _ = jax.jit(algorithm.init)(maze().init(key, 256), centroids, key)
    return functools.partial(jax.jit(algorithm.update), repertoire, state, key)


def _parts(run: Running) -> list[str]:
    loop, state, key = run.program.loop, run.state, jax.random.key(0)
    jit = functools.partial(jax.jit, compiler_options=compilation.options(loop))
    ask, evaluate = jit(loop.ask), jit(loop.task.evaluate)
    genotypes = ask(state)
    pool = selection.join(state.population, selection.admit(genotypes, evaluate(key, genotypes)))
    contest = jit(
        lambda own, pool: selection.contest(
            loop.competition, own, key, pool, 1024, state.generation
        )
    )
    rivals = {
        "reproduce": lambda: ask(state),
        "evaluate": lambda: evaluate(key, genotypes),
        "compete": lambda: contest(state.competition, pool),
        "log": lambda: jnp.asarray(run.program.row(state)["coverage"]),
    }
    return [duration(timing.seconds) for timing in side_by_side(rivals).values()]
