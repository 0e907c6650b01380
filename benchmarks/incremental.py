"""A whole generation of DNS in a settled run, against the last release, which remembers nothing.

The descriptors are the first genes, and fill their space. Both sides go on from one population.
"""

import dataclasses
import functools
import sys
import tempfile
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import nichekit
from benchmarks import release
from benchmarks.timing import duration, ratio, table
from nichekit_plugins import competition, reproduction

SIZES = (
    *((50_000, 256, 10), (10_000, 540, 10), (10_000, 540, 60), (10_000, 540, 2)),
    *((1024, 256, 384), (1024, 256, 10), (1024, 256, 2)),
)
SETTLING, TIMED = 1000, 3  # generations
FIELDS = ("genotypes", "fitness", "descriptors", "scores", "alive")
ALL_PAIRS = "e49c493"  # its search is one matrix product, which suits many dimensions


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        release.install(release.SECOND, f"{folder}/last")
        header = ["N", "B", "D", "The release", "Now", "Ratio", "The same survivors"]
        table(f"Against {release.SECOND}", header, (_row(folder, *sizes) for sizes in SIZES))
        release.install(ALL_PAIRS, f"{folder}/first")
        old, new, _ = release.in_turns(f"{folder}/first", __name__)
        row = ["1,280 uniform points, D = 2,000", duration(old), duration(new), ratio(old, new)]
        table(f"Against {ALL_PAIRS}", ["`dominated_novelty`", "Then", "Now", "Ratio"], [row])


def _row(folder: str, *sizes: int) -> list[str]:
    start, advance = _run(*sizes)
    settled = advance(start, SETTLING).population
    np.savez(f"{folder}/settled.npz", **{name: getattr(settled, name) for name in FIELDS})
    old, new, same = release.in_turns(f"{folder}/last", __name__, f"{folder}/settled.npz", *sizes)
    times = duration(old / TIMED), duration(new / TIMED), ratio(old, new)
    return [*(f"{size:,}" for size in sizes), *times, "Yes" if same else "No"]


def _run(size: int, batch: int, dimensions: int) -> tuple[Any, Callable[[Any, int], Any]]:
    task = nichekit.Task(
        init=lambda key, count: jax.random.uniform(key, (count, max(100, dimensions))),
        evaluate=lambda key, genes: (-((genes - 0.5) ** 2).sum(1), genes[:, :dimensions]),
    )
    parts = task, competition.dns(), reproduction.gaussian(0.1, bounds=(0, 1))
    loop = nichekit.Loop(*parts, population_size=size, batch_size=batch)
    return loop.init(jax.random.key(0)), jax.jit(
        lambda state, count: jax.lax.fori_loop(0, count, lambda _, s: loop.step(s), state),
        donate_argnums=0,
    )


def _going_on(file: str, *sizes: int) -> Callable[[], Any]:
    state, advance = _run(*sizes)
    settled = dataclasses.replace(state.population, **jax.device_put(dict(np.load(file))))
    state = advance(
        dataclasses.replace(state, population=settled, generation=jnp.int32(SETTLING)), 10
    )

    def work() -> Any:
        nonlocal state
        state = advance(state, TIMED)
        return state.population.fitness + 0

    return work


def _wide() -> Callable[[], Any]:
    random = np.random.default_rng(0)
    given = jax.device_put((random.normal(size=1280), random.random((1280, 2000))))
    return functools.partial(competition.dominated_novelty, *given)


if __name__ == "__main__":
    release.serve(_going_on(sys.argv[1], *map(int, sys.argv[2:])) if sys.argv[1:] else _wide())
