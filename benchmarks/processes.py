"""Runs Python in a fresh process, which is the only way to learn its peak memory."""

import os
import subprocess
import sys
import time
from typing import NamedTuple


class Usage(NamedTuple):
    seconds: float
    gigabytes: float
    output: str


def python(*arguments: object, **variables: str) -> Usage:
    began = time.perf_counter()
    command = [sys.executable, "-m", "benchmarks.processes", *map(str, arguments)]
    done = subprocess.run(
        command, env=os.environ | variables, stdout=subprocess.PIPE, text=True, check=True
    )
    output, _, peak = done.stdout.rstrip().rpartition("\n")
    return Usage(time.perf_counter() - began, int(peak) / 1e9, output)


if __name__ == "__main__":
    # A child's peak starts at its parent's size, so this small process stands between the two.
    import resource

    subprocess.run([sys.executable, *sys.argv[1:]], check=True)
    unit = 1 if sys.platform == "darwin" else 1024
    print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss * unit)
