"""Reads what a sweep's runs have left, for its report."""

import dataclasses
import functools
from collections.abc import Mapping
from pathlib import Path

from nichekit.config import gin_files
from nichekit.engine.errors import UserError
from nichekit.files.text import read_text
from nichekit.reports.panels import Run
from nichekit.runs import loading
from nichekit.sweeps import folder


def read(path: Path) -> list[Run]:
    runs = [_read(job, factors) for factors, job in folder.read(path)]
    # A parameter that some run of the same component lacks is newer than it, and parts no runs.
    keys = {key for run in runs for key in run.yardstick if "." in key}
    named = [(run.yardstick, {key.rpartition(".")[0] for key in run.yardstick}) for run in runs]
    newer = {
        k for k in keys for own, names in named if k not in own and k.rpartition(".")[0] in names
    }
    return [
        dataclasses.replace(
            run, yardstick={k: v for k, v in run.yardstick.items() if k not in newer}
        )
        for run in runs
    ]


def _read(job: folder.Job, factors: Mapping[str, str]) -> Run:
    stored = job.folder
    run = Run(job.variant.name, job.seed, factors, functools.partial(loading.load, stored.path))
    try:
        record = stored.read_record() if stored.record.exists() else {"status": "not started"}
        run = dataclasses.replace(run, status=record["status"], record=record)
        if run.status != "finished":
            error = read_text(job.error_file).strip() if job.error_file.exists() else ""
            return dataclasses.replace(run, status="failed" if error else run.status, error=error)
        metrics, settings = loading.read_metrics(stored), gin_files.settings(stored.config)
    except UserError as error:
        return dataclasses.replace(run, status="unreadable", error=str(error))
    yardstick = gin_files.reachable(settings, ["run.task", "run.metrics"])
    budget = int(metrics["evaluations"][-1])
    if settings.get("run.reevaluate"):  # then the count depends on how many lived
        each = settings["run.batch_size"] + settings["run.population_size"]
        budget = int(metrics["generation"][-1] + 1) * each * settings["run.repeats"]
    yardstick["evaluations"] = str(budget)
    return dataclasses.replace(run, metrics=metrics, yardstick=yardstick)
