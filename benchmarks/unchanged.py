"""The maze and the robots against the last release: their speed, and whether a bit has changed."""

import sys
import tempfile
from collections.abc import Callable
from typing import Any

import jax

from benchmarks import release
from benchmarks.timing import duration, table

COMMIT = "afae864"
WORK = {
    "maze": "Ten generations of `maze dns`",
    **{name: f"256 episodes of `{name}`" for name in ("walker", "ant", "ant_blocks")},
}


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        release.install(COMMIT, folder)
        header = ["Work", "The release", "Now", "Speed now", "The same bits"]
        table(f"Against {COMMIT}", header, (_row(name, folder) for name in WORK))


def _row(name: str, folder: str) -> list[str]:
    old, new, same = release.in_turns(folder, __name__, name)
    return [WORK[name], duration(old), duration(new), f"{old / new:.0%}", "Yes" if same else "No"]


def _work(name: str) -> Callable[[], Any]:
    import nichekit_tasks
    from benchmarks.running import Running

    if name == "maze":
        running = Running("dns", 1)
        return lambda: running().population.fitness
    task, key = getattr(nichekit_tasks, name)(), jax.random.key(0)
    genotypes = task.init(key, 256)
    return lambda: task.evaluate(key, genotypes).fitness


if __name__ == "__main__":
    release.serve(_work(sys.argv[1]))
