"""What the benchmarks of the search's quality share: runs over seeds, and a test between two."""

import tempfile
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from scipy import stats

import nichekit
from nichekit.experiments import Runner, RunSpec


def results(seeds: Iterable[int], **arguments: Any) -> Iterator[nichekit.Result]:
    """The result of `nichekit.run(**arguments)` for each seed. They share one compilation."""
    runner, bindings = Runner(), arguments.pop("bindings", ())
    spec = RunSpec.from_arguments({**arguments, "reports": False}, bindings)
    for seed in seeds:
        with tempfile.TemporaryDirectory() as folder:
            runner.run(spec.override(f"run.seed = {seed}"), Path(folder, "run"))
            yield nichekit.load(Path(folder, "run"))


def share(ours: Any, theirs: Any) -> str:
    """One mean as a share of another, with the p-value of a two-sided Mann-Whitney U test."""
    ratio = f"{np.mean(ours) / np.mean(theirs):.0%}" if np.mean(theirs) else "all"
    return f"{ratio} (p = {stats.mannwhitneyu(ours, theirs).pvalue:.2g})"
