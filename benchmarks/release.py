"""Times this checkout in turns with an earlier commit, which is taken from the git history."""

import functools
import hashlib
import os
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

from benchmarks.timing import side_by_side

LAST = "bf5de10"  # the commit of the last release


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
