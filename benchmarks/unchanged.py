"""The maze and the robots against the last release: their speed, and whether a bit has changed."""

import functools
import hashlib
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from benchmarks import release
from benchmarks.timing import duration, side_by_side, table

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
    """Each side has a process of its own, and does the work once for each line that it reads."""
    start = functools.partial(
        subprocess.Popen,
        [sys.executable, "-m", __name__, name],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
    )

    def call(side: Any) -> str:
        print(file=side.stdin, flush=True)
        return side.stdout.readline()

    with start(env=os.environ | {"PYTHONPATH": folder}) as then, start() as now:
        same = then.stdout.readline() == now.stdout.readline()
        old, new = side_by_side({"then": lambda: call(then), "now": lambda: call(now)}, 21).values()
    speed = f"{old.seconds / new.seconds:.0%}"
    return [
        WORK[name],
        duration(old.seconds),
        duration(new.seconds),
        speed,
        "Yes" if same else "No",
    ]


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
    work = _work(sys.argv[1])
    print(hashlib.sha256(np.asarray(work()).tobytes()).hexdigest(), flush=True)
    for _ in sys.stdin:
        jax.block_until_ready(work())
        print(flush=True)
