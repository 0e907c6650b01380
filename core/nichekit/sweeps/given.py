"""The runs that a sweep has been given as rows: it need not run them, and reports on them."""

import itertools
import logging
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import filelock

from nichekit.sweeps import folder, rows
from nichekit.sweeps.folder import Job
from nichekit.sweeps.rows import Rows, Setup

_FILE = "given.jsonl"
_log = logging.getLogger("nichekit")


def add(path: Path, runs: Sequence[Rows]) -> None:
    """Of two runs with the same settings and seed the longer stays, or else the corrected."""
    with filelock.FileLock(path / ".lock"):
        rows.write(path / _FILE, _placed(path, [*_stored(path), *runs]).values())


def read(path: Path) -> dict[Job, Rows]:
    return _placed(path, _stored(path))


def for_jobs(jobs: Sequence[Job], file: Path, runs: Sequence[Rows]) -> list[Rows]:
    """Those of a file's runs that belong to the jobs' variants."""
    setups = [Setup.of(v) for v in {job.variant for job in jobs if job.config.exists()}]
    gaps = [min((run.setup.differences(own) for own in setups), key=len) for run in runs]
    if gaps and all(gaps):
        nearest = min(gaps, key=len)[0]
        _log.warning("No run in %s belongs to this sweep. The nearest has %s.", file, nearest)
    return [run for run, gap in zip(runs, gaps, strict=True) if not gap]


def left(path: Path, jobs: Sequence[Job]) -> list[Job]:
    """The jobs whose rows have not been given, as far as is now asked."""
    known = read(path)
    return [job for job in jobs if job not in known or known[job].generation < job.generations()]


def _stored(path: Path) -> list[Rows]:
    return rows.read(path / _FILE) if (path / _FILE).exists() else []


def _placed(path: Path, runs: Sequence[Rows]) -> dict[Job, Rows]:
    """A run joins the variant that has its settings, whatever it was called where it ran."""
    if not runs:
        return {}
    planned = {job.variant: factors for factors, job in folder.read(path)}
    homes: dict[str, tuple[Setup, Mapping[str, str]]] = {
        variant.name: (Setup.of(variant), factors)
        for variant, factors in planned.items()
        if (variant / "config.gin").exists()
    }
    taken, placed = {variant.name for variant in planned}, dict[Job, Rows]()
    for run in runs:
        name = next((n for n, home in homes.items() if not run.setup.differences(home[0])), "")
        if not name:
            names = (f"{run.variant}-{n}" if n > 1 else run.variant for n in itertools.count(1))
            name = next(n for n in names if n not in taken and n not in homes)
            homes[name] = run.setup, run.factors
        job = Job(path.absolute() / name, run.seed)
        if job not in placed or placed[job].progress < run.progress:
            placed[job] = replace(run, variant=name, factors=homes[name][1])
    return placed
