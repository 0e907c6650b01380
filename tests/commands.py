"""Ways to call the `nichekit` command."""

import csv
import os
import shlex
import socket
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
from click.testing import CliRunner

from nichekit.cli import main

ROOT = Path(__file__).parent.parent
SMALL = "-b run.population_size=16 -b run.batch_size=8 -b projected.cells=16 --generations 20"


def nichekit(line, status=0):
    """Runs the command in this process and returns all that it printed."""
    result = CliRunner().invoke(main, shlex.split(line), catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result.output


def start(*arguments, **variables):
    """Starts Python in a process of its own."""
    return subprocess.Popen(
        [sys.executable, *map(str, arguments)],
        env=os.environ | variables,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
    )


def finish(process, status=0):
    try:
        output = process.communicate(timeout=400)[0]
    finally:
        process.kill()
    assert process.returncode == status, output
    return output


def rows(folder):
    with open(Path(folder, "metrics.csv"), newline="") as file:
        return [{name: float(value) for name, value in row.items()} for row in csv.DictReader(file)]


def assert_same_run(one, other):
    assert Path(one, "metrics.csv").read_text() == Path(other, "metrics.csv").read_text()
    assert_same_population(one, other)


def assert_same_population(one, other):
    with np.load(Path(one, "population.npz")) as a, np.load(Path(other, "population.npz")) as b:
        np.testing.assert_equal(dict(a), dict(b))


def wait_for(condition):
    deadline = time.monotonic() + 200
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.1)


def free_address():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return f"127.0.0.1:{probe.getsockname()[1]}"
