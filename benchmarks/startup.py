"""What a user waits for beside the search, against the last release: installs, imports, drawing."""

import os
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

import jax

import nichekit
from benchmarks import processes, release
from benchmarks.timing import duration, once, table

_ROOT, _TURNS = Path(__file__).resolve().parents[1], 5


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        release.install(release.LAST, old := f"{folder}/release")
        rows = [
            _row("`make run` in a fresh clone", [_make_run(x) for x in (release.LAST, "HEAD")]),
            _row("10 generations, with a full cache", _in_turns(_short_run, old, folder)),
            _row("The pictures, with an empty cache", _in_turns(_pictures, old, folder)),
        ]
    table(f"`maze dns`, against {release.LAST}", ["", "The release", "Now", "Time taken"], rows)


def _row(name: str, times: list[float]) -> list[str]:
    return [name, *map(duration, times), f"{times[1] / times[0]:.0%}"]


def _in_turns(timed: Callable[..., float], old: str, folder: str) -> list[float]:
    """The medians under the release and now. The first turn only fills the caches."""
    turns = [
        [timed(PYTHONPATH=path, JAX_COMPILATION_CACHE_DIR=f"{folder}/cache") for path in (old, "")]
        for _ in range(1 + _TURNS)
    ]
    return list(map(statistics.median, zip(*turns[1:], strict=True)))


def _make_run(commit: str) -> float:
    """No cache has anything, not even that of the downloads."""
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run(["git", "clone", "--quiet", _ROOT, clone := f"{folder}/clone"], check=True)
        subprocess.run(["git", "-C", clone, "checkout", "--quiet", commit], check=True)
        environment = os.environ | {"XDG_CACHE_HOME": f"{folder}/cache"}
        command = ["make", "-C", clone, "run"]
        return once(
            lambda: subprocess.run(command, env=environment, check=True, capture_output=True)
        )


def _short_run(**variables: str) -> float:
    with tempfile.TemporaryDirectory() as folder:
        command = ["run", "maze", "dns", "--generations", 10, "--out", f"{folder}/run"]
        return processes.python("-m", "nichekit", *command, **variables).seconds


def _pictures(**variables: str) -> float:
    with tempfile.TemporaryDirectory() as folder:
        return float(processes.python("-m", __name__, f"{folder}/run.png", **variables).output)


if __name__ == "__main__":
    jax.config.update("jax_enable_compilation_cache", False)
    result = nichekit.run("maze", generations=200)
    print(once(lambda: result.plot(sys.argv[1]) and None))
