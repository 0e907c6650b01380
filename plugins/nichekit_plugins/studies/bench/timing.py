"""Times a generation of a search, in the same compiled program as a run has."""

import tempfile
import time
from pathlib import Path

import numpy as np

from nichekit.experiments import Runner, RunSpec
from nichekit_plugins.studies.plan import Variant

_STRETCH, _STRETCHES = 100, 6  # the generations between two looks at the clock, and how many times


def seconds_a_generation(variant: Variant) -> float:
    """The median over several stretches of one run, so compiling and saving do not count."""
    times: list[float] = []
    with tempfile.TemporaryDirectory() as folder:
        variant.experiment.saved.write(Path(folder))
        timed = RunSpec.from_command([str(Path(folder, "config.gin"))]).override(
            f"run.generations = {_STRETCH * _STRETCHES}",
            f"run.log_every = {_STRETCH}",
            observers=[lambda row: times.append(time.perf_counter())],
        )
        Runner().run(timed, Path(folder, "run"))
    return float(np.median(np.diff(times))) / _STRETCH
