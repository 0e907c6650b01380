"""A whole generation of `dns` in a settled run, against DNS that searches afresh each time.

The descriptors are the first genes, and fill their space. Both sides go on from one population.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import nichekit
from benchmarks.timing import duration, ratio, side_by_side, table
from nichekit_plugins import competition, reproduction

SIZES = ((50_000, 256, 10), (10_000, 540, 10), (10_000, 540, 60), (1024, 256, 384), (1024, 256, 10))
SETTLING, TIMED = 1000, 3  # generations


def main() -> None:
    header = ["N", "B", "D", "Afresh", "Remembering", "Ratio", "The same survivors"]
    table("A settled run", header, (_row(*sizes) for sizes in SIZES))


def _row(*sizes: int) -> list[str]:
    start, remembering = _run(competition.dns(), *sizes)
    settled = remembering(start, SETTLING)
    plain, afresh = _run(functools.partial(competition.dominated_novelty, ties="older"), *sizes)
    copy = jax.tree.map(lambda x: x.copy(), settled)
    sides = {
        "afresh": _going_on(afresh, dataclasses.replace(copy, competition=plain.competition)),
        "remembering": _going_on(remembering, settled),
    }
    same = np.array_equal(*(work() for work in sides.values()))
    slow, fast = (timing.seconds / TIMED for timing in side_by_side(sides).values())
    times = duration(slow), duration(fast), ratio(slow, fast)
    return [*(f"{size:,}" for size in sizes), *times, "Yes" if same else "No"]


def _run(rule: Any, size: int, batch: int, dimensions: int) -> tuple[Any, Callable[..., Any]]:
    task = nichekit.Task(
        init=lambda key, count: jax.random.uniform(key, (count, max(100, dimensions))),
        evaluate=lambda key, genes: (-((genes - 0.5) ** 2).sum(1), genes[:, :dimensions]),
    )
    operator = reproduction.gaussian(0.1, bounds=(0, 1))
    loop = nichekit.Loop(task, rule, operator, population_size=size, batch_size=batch)
    return loop.init(jax.random.key(0)), jax.jit(
        lambda state, count: jax.lax.fori_loop(0, count, lambda _, s: loop.step(s), state),
        donate_argnums=0,
    )


def _going_on(advance: Callable[..., Any], state: Any) -> Callable[[], Any]:
    def work() -> Any:
        nonlocal state
        state = advance(state, TIMED)
        return state.population.fitness + 0

    return work
