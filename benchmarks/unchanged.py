"""The maze, the robots and ask and tell against the last release: their speed, and their bits."""

import queue
import sys
import tempfile
import threading
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import nichekit
import nichekit_tasks
from benchmarks import release
from benchmarks.timing import duration, table

WORK = {
    "maze": "Ten generations of `maze dns`",
    **{name: f"256 episodes of `{name}`" for name in ("walker", "ant", "ant_blocks")},
    **{name: f"Ask and tell with `{name}`" for name in ("dns", "map_elites_regular")},
    "trial": "One trial, proposed and told",
}


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        release.install(release.LAST, folder)
        header = ["Work", "The release", "Now", "Speed now", "The same bits"]
        table(f"Against {release.LAST}", header, (_row(name, folder) for name in WORK))


def _row(name: str, folder: str) -> list[str]:
    old, new, same = release.in_turns(folder, __name__, name)
    return [WORK[name], duration(old), duration(new), f"{old / new:.0%}", "Yes" if same else "No"]


def _work(name: str) -> Callable[[], Any]:
    if name == "maze":
        return _maze_generations()
    if not hasattr(nichekit_tasks, name):
        return _asking_and_telling(name)
    task, key = getattr(nichekit_tasks, name)(), jax.random.key(0)
    genotypes = task.init(key, 256)
    return lambda: task.evaluate(key, genotypes).fitness


def _maze_generations() -> Callable[[], Any]:
    """A run waits in its observer, so that each call times the generations between two logs."""
    go_on, logged = queue.Queue[None](), queue.Queue[float]()

    def wait(row: Any) -> None:
        if row["generation"] >= 200:
            logged.put(row["qd_score"])
            go_on.get()

    def next_log() -> float:
        go_on.put(None)
        return logged.get()

    options = {"generations": 10**6, "observers": [wait]}
    threading.Thread(target=nichekit.run, args=["maze"], kwargs=options, daemon=True).start()
    logged.get()
    return next_log


def _asking_and_telling(name: str) -> Callable[[], Any]:
    optimizer = nichekit.Optimizer(
        np.random.default_rng(0).random((256, 100)),
        "dns" if name == "trial" else name,
        bounds=(0, 1),
        fitness_offset=100,
        bindings=["projected.centroids='regular'"],
    )

    def batch() -> float:
        genes = optimizer.ask()
        return optimizer.tell(-(genes[:, 2:] ** 2).sum(1), genes[:, :2])["qd_score"]

    def trial() -> float:
        (one,) = optimizer.propose(1)
        return optimizer.tell(-one.genotype.var(), one.genotype[:2], trials=one)["qd_score"]

    for _ in range(30):
        batch()
    return trial if name == "trial" else batch


if __name__ == "__main__":
    release.serve(_work(sys.argv[1]))
