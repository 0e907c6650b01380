"""This checkout against the first release, which is taken from the git history."""

import dataclasses
import functools
import hashlib
import os
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

import nichekit
from benchmarks import processes
from benchmarks.timing import duration, once, ratio, side_by_side, table

COMMIT, MILLION, LARGE = "e49c493", 1_000_000, 100_000
START = "run maze dns --generations 10"


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        install(COMMIT, f"{folder}/release")
        header = ["Work", "The release", "Now", "Ratio", "Peak memory now"]
        table(f"Against {COMMIT}", header, _rows(folder))


def install(commit: str, folder: str) -> None:
    source = f"git+{Path(__file__).resolve().parents[1].as_uri()}@{commit}"
    flags = ["--quiet", "--no-deps", "--no-build-isolation", "--target", folder]
    subprocess.run([sys.executable, "-m", "pip", "install", *flags, source], check=True)


def in_turns(folder: str, module: str, *arguments: object) -> tuple[float, float, bool]:
    """The time of a module that calls `serve`, under the release in `folder` and now.

    Also whether their first results have the same bits.
    """
    command = [sys.executable, "-m", module, *map(str, arguments)]
    start = functools.partial(
        subprocess.Popen, command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
    )

    def call(side: Any) -> str:
        print(file=side.stdin, flush=True)
        return side.stdout.readline()

    with start(env=os.environ | {"PYTHONPATH": folder}) as then, start() as now:
        same = then.stdout.readline() == now.stdout.readline()
        old, new = side_by_side({"then": lambda: call(then), "now": lambda: call(now)}, 11).values()
    return old.seconds, new.seconds, same


def serve(work: Callable[[], Any]) -> None:
    """Does the work once for each line that it reads."""
    print(hashlib.sha256(np.asarray(work()).tobytes()).hexdigest(), flush=True)
    for _ in sys.stdin:
        jax.block_until_ready(work())
        print(flush=True)


def _rows(folder: str) -> Iterator[list[str]]:
    sides = [{"PYTHONPATH": f"{folder}/release"}, {}]
    for side, name in zip(sides, ("then", "now"), strict=True):
        side["JAX_COMPILATION_CACHE_DIR"] = f"{folder}/cache-{name}"

    def row(title: str, then: float, now: float, peak: float) -> list[str]:
        return [title, duration(then), duration(now), ratio(then, now), f"{peak:.2f} GB"]

    for title, work, size in (
        *((f"DNS on a million, D = {size}", "million", size) for size in (2, 3, 4)),
        *((f"A maze generation, N = {LARGE:,}, B = {b:,}", "maze", b) for b in (256, 10_000)),
    ):
        then, now = (processes.python("-m", __name__, work, size, **side) for side in sides)
        yield row(title, float(then.output), float(now.output), now.gigabytes)
    turns = [
        [
            processes.python("-m", "nichekit", *START.split(), f"--out={folder}/{t}-{n}", **side)
            for n, side in enumerate(sides)
        ]
        for t in range(6)
    ][1:]  # the first turn fills the caches
    medians = [statistics.median(turn[n].seconds for turn in turns) for n in (0, 1)]
    yield row(f"`nichekit {START}`, warm", medians[0], medians[1], turns[-1][1].gigabytes)


def million(dimensions: int) -> float:
    from nichekit_plugins.competition import dominated_novelty

    random = np.random.default_rng(0)
    given = jax.device_put((random.normal(size=MILLION), random.random((MILLION, dimensions))))
    return min(once(functools.partial(dominated_novelty, *given)) for _ in range(2))


def maze(batch: int) -> float:
    """Four large batches fill the population first."""
    import nichekit_tasks
    from nichekit_plugins import competition, reproduction

    parts = nichekit_tasks.maze(), competition.dns(), reproduction.iso_line()
    filling, timed = (
        nichekit.Loop(*parts, population_size=LARGE, batch_size=b) for b in (LARGE // 4, batch)
    )
    state = jax.lax.fori_loop(0, 4, lambda _, s: filling.step(s), filling.init(jax.random.key(0)))
    state = dataclasses.replace(
        timed.init(jax.random.key(0)), population=state.population, generation=state.generation
    )
    five = jax.jit(lambda state: jax.lax.fori_loop(0, 5, lambda _, s: timed.step(s), state))
    return min(once(functools.partial(five, state)) for _ in range(3)) / 5


if __name__ == "__main__":
    print({"million": million, "maze": maze}[sys.argv[1]](int(sys.argv[2])))
