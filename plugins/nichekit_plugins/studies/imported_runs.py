"""The runs that a sweep was given with `--rows`. It reports on them, and need not run them."""

import itertools
import logging
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import filelock

from nichekit.experiments import Provenance
from nichekit_plugins.studies import folder, summary
from nichekit_plugins.studies.folder import Job, StoredVariant
from nichekit_plugins.studies.summary import RunSummary

_FILE = "given.jsonl"
_log = logging.getLogger("nichekit")


def add(path: Path, runs: Sequence[RunSummary]) -> None:
    """Adds runs to a sweep. Of two with the same settings and seed, the further advanced stays."""
    with filelock.FileLock(path / ".lock"):
        summary.write_rows(path / _FILE, _assign_to_jobs(path, [*_stored(path), *runs]).values())


def read(path: Path) -> dict[Job, RunSummary]:
    """The runs that the sweep has been given, by the job that each stands in for."""
    return _assign_to_jobs(path, _stored(path))


def matching(jobs: Sequence[Job], file: Path, runs: Sequence[RunSummary]) -> list[RunSummary]:
    """Those of a file's runs that belong to the jobs' variants. It warns if none does."""
    paths = filter(folder.is_built, {job.variant for job in jobs})
    variants = {path.name: StoredVariant.read(path).provenance for path in paths}
    gaps = [min((_differences(run, *pair) for pair in variants.items()), key=len) for run in runs]
    if gaps and all(gaps):
        nearest = min(gaps, key=len)[0]
        _log.warning("No run in %s belongs to this sweep. The nearest has %s.", file, nearest)
    return [run for run, gap in zip(runs, gaps, strict=True) if not gap]


def not_covered(path: Path, jobs: Sequence[Job]) -> list[Job]:
    """The jobs for which no run has been given, or only a shorter one than is now asked for."""
    imported = read(path)
    return [
        job
        for job in jobs
        if job not in imported or imported[job].generation < folder.planned_generations(job.variant)
    ]


def _stored(path: Path) -> list[RunSummary]:
    return summary.read_rows(path / _FILE) if (path / _FILE).exists() else []


def _differences(run: RunSummary, variant: str, provenance: Provenance) -> list[Any]:
    """How a run differs from a variant. Code that cannot be compared goes by the variant's name."""
    ignored = ["new file", "unknown"] if run.variant == variant else ["new file"]
    differences = folder.differences(run.provenance, provenance, ignored)
    if folder.OLD_VARIANT_RECORD in run.provenance.file_digests.keys() & provenance.file_digests:
        return [d for d in differences if d.kind != "unknown"]  # that file has decided it
    return differences


def _assign_to_jobs(path: Path, runs: Sequence[RunSummary]) -> dict[Job, RunSummary]:
    """A run joins the variant that has its settings, whatever it was called where it ran."""
    if not runs:
        return {}
    planned = {job.variant: factors for factors, job in folder.read_jobs(path)}
    variants: dict[str, tuple[Provenance, Mapping[str, str]]] = {
        variant.name: (StoredVariant.read(variant).provenance, factors)
        for variant, factors in planned.items()
        if folder.is_built(variant)
    }
    taken, assigned = {variant.name for variant in planned}, dict[Job, RunSummary]()
    for run in runs:
        same = (
            n for n, (provenance, _) in variants.items() if not _differences(run, n, provenance)
        )
        if not (name := next(same, "")):
            names = (f"{run.variant}-{n}" if n > 1 else run.variant for n in itertools.count(1))
            name = next(n for n in names if n not in taken and n not in variants)
            variants[name] = run.provenance, run.factors
        job = Job(path.absolute() / name, run.seed)
        if job not in assigned or assigned[job].progress < run.progress:
            assigned[job] = replace(run, variant=name, factors=variants[name][1])
    return assigned
