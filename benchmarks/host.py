"""Functions that are not JAX: ask and tell against pyribs, and the gain from a second worker."""

import functools
import logging
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from ribs import archives, emitters, schedulers

import nichekit
from benchmarks.timing import duration, ratio, side_by_side, table

GENES, SIZE, BATCH, WARM_UP = 100, 1024, 256, 30
SLOW_SECONDS, SLOW_BATCH = 0.02, 64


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
