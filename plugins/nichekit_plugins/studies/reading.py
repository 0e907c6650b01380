"""Reads the runs of a sweep, whether they were made there or imported, for its report."""

import functools
from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path

from nichekit import UserError, files
from nichekit.experiments import RunSpec
from nichekit_plugins.studies import folder, imported_runs
from nichekit_plugins.studies.folder import Job
from nichekit_plugins.studies.summary import RunSummary


def read_sweep(path: Path) -> list[RunSummary]:
    """A summary of every run that was planned or imported, in whatever state it is."""
    is_noisy = functools.cache(_task_is_noisy)
    jobs = folder.read_jobs(path.absolute())
    runs = {job: _read_job(job, factors, is_noisy) for factors, job in jobs}
    for job, imported in imported_runs.read(path).items():
        if job not in runs or runs[job].progress < imported.progress:
            runs[job] = imported
    return list(runs.values())


def _read_job(job: Job, factors: Mapping[str, str], is_noisy: Callable[[Path], bool]) -> RunSummary:
    run = RunSummary(job.variant.name, job.seed, factors)
    try:
        if job.run.exists():
            run = replace(RunSummary.read(job.run, run.variant, factors), seed=job.seed)
        if not run.metrics and job.error_file.exists():
            error = files.read_text(job.error_file).strip()
            return replace(run, status="failed" if error else run.status, error=error)
    except UserError as error:
        return replace(run, status="unreadable", error=str(error))
    if run.metrics and "noisy" not in run.record:  # format 2 does not say
        return replace(run, record={**run.record, "noisy": is_noisy(job.variant)})
    return run


def _task_is_noisy(variant: Path) -> bool:
    try:
        return not RunSpec.from_folder(variant).build_settings("task")["task"].deterministic
    except UserError:  # a report must work without the plugins
        return False
