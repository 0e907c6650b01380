"""Functions that are not JAX: ask and tell against pyribs, and how well workers are used."""

import functools
import itertools
import logging
import time
from collections.abc import Callable, Iterator
from concurrent import futures
from typing import Any

import jax
import loky
import numpy as np
from ribs import archives, emitters, schedulers

import nichekit
from benchmarks.timing import duration, ratio, side_by_side, table

GENES, SIZE, BATCH, WARM_UP = 100, 1024, 256, 30
SLOW_SECONDS, SLOW_BATCH = 0.02, 64
UNEVEN_SECONDS, UNEVEN_COUNT = 0.1, 400


def main() -> None:
    logging.getLogger("nichekit").setLevel(
        logging.ERROR
    )  # on the search, which is beside the point
    title = f"One ask and tell on a free function, N = {SIZE:,}, B = {BATCH}, {GENES} genes"
    table(title, ["Competition", "Ours", "pyribs", "Ratio"], map(_row, ("dns", "map_elites")))
    rivals = {str(workers): _slow_batch(workers) for workers in (0, 1, 2)}
    timings = side_by_side(rivals, turns=3)
    table(
        f"{SLOW_BATCH} calls of a function that computes for {duration(SLOW_SECONDS)}",
        ["Workers", "Time", "Against a plain loop"],
        (
            [name, duration(t.seconds), f"{timings['0'].seconds / t.seconds:.2f}x"]
            for name, t in timings.items()
        ),
    )
    table(
        f"{UNEVEN_COUNT} evaluations of {duration(UNEVEN_SECONDS)} on average, on two workers",
        ["Driven by", "Time", "Workers busy"],
        [
            _uneven("`propose`, told as they return", _by_trials),
            _uneven("`ask`, 8 at a time", _by_batches),
        ],
    )


def _row(name: str) -> list[str]:
    first = np.random.default_rng(0).random((BATCH, GENES))
    ours = nichekit.Optimizer(
        first,
        name if name == "dns" else "map_elites_regular",
        population_size=SIZE,
        bounds=(0, 1),
        fitness_offset=GENES,
        bindings=["projected.centroids='regular'"],
    )
    archive = (
        archives.DNSArchive(solution_dim=GENES, measure_dim=2, capacity=SIZE, k_neighbors=3)
        if name == "dns"
        else archives.GridArchive(solution_dim=GENES, dims=(32, 32), ranges=[(0, 1)] * 2)
    )
    emitter = emitters.IsoLineEmitter(
        archive, iso_sigma=0.005, line_sigma=0.05, initial_solutions=first, batch_size=BATCH
    )
    rivals = {
        "ours": functools.partial(_ask_and_tell, ours),
        "pyribs": functools.partial(_ask_and_tell, schedulers.Scheduler(archive, [emitter])),
    }
    for step in [*rivals.values()] * WARM_UP:
        step()
    mine, theirs = (timing.seconds for timing in side_by_side(rivals).values())
    return [f"`{name}`", duration(mine), duration(theirs), ratio(theirs, mine)]


def _ask_and_tell(optimizer: Any) -> None:
    genes = optimizer.ask()
    optimizer.tell(-(genes[:, 2:] ** 2).sum(1), genes[:, :2])


def _slow_batch(workers: int) -> Callable[[], Any]:
    def slow(genes: np.ndarray) -> tuple[float, np.ndarray]:
        end = time.thread_time() + SLOW_SECONDS
        while time.thread_time() < end:
            pass
        return genes.sum(), genes

    task, key = nichekit.host_task(slow, 2, workers=workers), jax.random.key(0)
    return functools.partial(task.evaluate, key, task.init(key, SLOW_BATCH))


def _uneven(name: str, drive: Callable[[Any, Any, Iterator[float]], list[float]]) -> list[str]:
    """The lengths are log-normal, and span a thousandfold. Busy means that a worker computes."""
    lengths = np.random.default_rng(0).lognormal(0, 1.3, UNEVEN_COUNT)
    optimizer = nichekit.Optimizer(np.random.default_rng(0).random((8, GENES)))
    with loky.ProcessPoolExecutor(2) as pool:
        drive(optimizer, pool, iter([0.01] * 64))  # compiles, and starts the workers
        began = time.perf_counter()
        spent = drive(optimizer, pool, iter(lengths * UNEVEN_SECONDS / lengths.mean()))
        seconds = time.perf_counter() - began
    return [name, duration(seconds), f"{sum(spent) / (2 * seconds):.0%}"]


def _by_trials(optimizer: Any, pool: Any, lengths: Iterator[float]) -> list[float]:
    out: dict[Any, Any] = {}
    spent = []
    while True:
        for seconds in itertools.islice(lengths, 4 - len(out)):
            out[pool.submit(_compute(), seconds)] = optimizer.propose(1)[0]
        if not out:
            return spent
        for future in futures.wait(out, return_when=futures.FIRST_COMPLETED).done:
            trial = out.pop(future)
            optimizer.tell(-trial.genotype.var(), trial.genotype[:2], trials=trial)
            spent.append(future.result())


def _by_batches(optimizer: Any, pool: Any, lengths: Iterator[float]) -> list[float]:
    spent: list[float] = []
    while batch := list(itertools.islice(lengths, 8)):
        genes = optimizer.ask()
        spent += pool.map(_compute(), batch)
        optimizer.tell(-genes.var(1), genes[:, :2])
    return spent


def _compute() -> Callable[[float], float]:
    def compute(seconds: float) -> float:  # a closure, so that a worker imports nothing for it
        began = time.thread_time()
        while time.thread_time() < began + seconds:
            pass
        return time.thread_time() - began

    return compute
