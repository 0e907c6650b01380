"""Whole commands, from the start of the process to its report, and what an encoder costs."""

import functools
import tempfile
from collections.abc import Iterator

import jax

from benchmarks import processes
from benchmarks.timing import duration, once, ratio, side_by_side, table
from nichekit.experiments import RunSpec
from nichekit.machine import compilation
from nichekit.runs.program import Program
from nichekit_plugins.geometry import grids

LINES = (
    "maze dns",
    "maze dns --seed 1",
    "maze_unsupervised dns",
    "maze_unsupervised threshold_elites_csc",
    "maze_unsupervised cluster_elites",
    "sphere dns -b run.population_size=100000 -b run.batch_size=10000 --generations 100",
)


def main() -> None:
    header = ["nichekit run ...", "Time", "Against the first", "Peak memory"]
    table("Whole runs. Only the second finds its code in the cache", header, _commands())
    table("The parts of the LSTM encoder", ["Part", "Once", "Times in a run", "In all"], _encoder())
    table("A CVT of 1,024 cells from 50,000 samples", ["D", "Time, with compiling"], _grids())


def _commands() -> Iterator[list[str]]:
    with tempfile.TemporaryDirectory() as folder:
        seconds = []
        for number, line in enumerate(LINES):
            cache = f"{folder}/cache-{0 if number == 1 else number}"
            command = ["-m", "nichekit", "run", *line.split(), "--out", f"{folder}/{number}"]
            usage = processes.python(*command, JAX_COMPILATION_CACHE_DIR=cache)
            seconds.append(usage.seconds)
            against = ratio(usage.seconds, seconds[0])
            yield [f"`{line}`", duration(usage.seconds), against, f"{usage.gigabytes:.2f} GB"]


def _encoder() -> Iterator[list[object]]:
    loop = RunSpec.from_command(["maze_unsupervised"], []).build().loop
    program, encoder = Program(loop), loop.encoder
    state = program.advance(program.start(0), 9)
    seen, alive = state.population.extras["observations"], state.population.alive
    jit = functools.partial(jax.jit, compiler_options=compilation.options(loop))
    train, encode, batch = jit(encoder.train), jit(encoder.encode), seen[: loop.batch_size]
    rivals = {
        "Training": lambda: train(state.encoder, jax.random.key(0), seen, alive),
        "Encoding the offspring": lambda: encode(state.encoder, batch),
    }
    counts = int(jax.vmap(encoder.due)(jax.numpy.arange(4001)).sum()), 4001
    for (name, timing), count in zip(side_by_side(rivals).items(), counts, strict=True):
        yield [name, duration(timing.seconds), f"{count:,}", duration(count * timing.seconds)]


def _grids() -> Iterator[list[str]]:
    for dimensions in (2, 60, 2000):
        bounds = jax.numpy.zeros(dimensions), jax.numpy.ones(dimensions)
        make = functools.partial(
            grids.make_grid, kind="cvt", count=1024, bounds=bounds, samples=50_000
        )
        yield [
            f"{dimensions:,}",
            duration(once(functools.partial(jax.jit(make), jax.random.key(0)))),
        ]
