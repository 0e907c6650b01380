"""The installed JAX against JAX 0.10, on one Python. It needs Python 3.12 or later to differ."""

import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from typing import Any

import jax

from benchmarks import processes, release, unchanged
from benchmarks.timing import duration, table
from nichekit.experiments import RunSpec
from nichekit.runs.program import Program

OLDER = "0.10.2"
CONFIGS = (
    "maze dns",
    "maze map_elites",
    "maze cluster_elites",
    "maze learned",
    "maze_unsupervised dns",
    "sphere dns",
    "sphere_benchmark cma_mae",
    "sphere_benchmark dms",
    "arm dns_cma",
    "maze threshold_elites",
    "maze nsga2",
    "maze learned_attention",
    "sphere cma_mega",
    "walker pga_me",
)
_WARM_UP, _TIMED = 30, 10  # generations


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        packages = [f"{name}=={OLDER}" for name in ("jax", "jaxlib")]
        flags = ["--quiet", "--no-deps", "--target", folder]
        subprocess.run([sys.executable, "-m", "pip", "install", *flags, *packages], check=True)
        rows = ([name, *_cells(*times)] for name, *times in _times(folder))
        table("Two versions of JAX", ["Work", OLDER, jax.__version__, "Time taken"], rows)


def _cells(old: float, new: float) -> list[str]:
    return [duration(old), duration(new), f"{new / old:.0%}"]


def _times(older: str) -> Iterator[tuple[Any, ...]]:
    for configs in CONFIGS:
        yield f"Ten generations of `{configs}`", *release.in_turns(older, __name__, configs)[:2]
    for name in [name for name in unchanged.WORK if name != "maze"]:
        yield unchanged.WORK[name], *release.in_turns(older, unchanged.__name__, name)[:2]
    for task in ("maze", "walker"):
        times = (_whole_run(task, path) for path in (older, ""))
        yield f"`nichekit run {task} dns --generations 10`, with an empty cache", *times


def _whole_run(task: str, path: str) -> float:
    with tempfile.TemporaryDirectory() as folder:
        command = ["run", task, "dns", "--generations", 10, "--out", f"{folder}/run"]
        variables = {"PYTHONPATH": path, "JAX_COMPILATION_CACHE_DIR": f"{folder}/cache"}
        return processes.python("-m", "nichekit", *command, **variables).seconds


def _generations(configs: str) -> Callable[[], Any]:
    program = Program(RunSpec.from_command(configs.split(), []).build().loop)
    state = program.advance(program.start(0), _WARM_UP)
    return lambda: program.advance(state, _TIMED).population.fitness


if __name__ == "__main__":
    release.serve(_generations(sys.argv[1]))
