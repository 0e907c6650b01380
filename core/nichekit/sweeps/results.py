"""Reads what a sweep's runs have left and what it was given, for its report."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from nichekit.config import experiment, gin_files, gin_scope
from nichekit.engine.errors import UserError
from nichekit.files.text import read_text
from nichekit.hooks.registry import Registry
from nichekit.reports.panels import Run
from nichekit.runs import loading
from nichekit.sweeps import folder, given
from nichekit.sweeps.rows import Rows, Setup


def read(path: Path) -> tuple[list[Run], list[Rows]]:
    """Every run, and the rows of those that have finished."""
    setup, noisy = functools.cache(Setup.of), functools.cache(_is_noisy)
    found = {
        job: _read(job, factors, setup, noisy) for factors, job in folder.read(path.absolute())
    }
    for job, theirs in given.read(path).items():
        own = found[job][1] if job in found else None
        if not own or own.progress < theirs.progress:
            found[job] = as_run(theirs), theirs
    return comparable([run for run, _ in found.values()]), [r for _, r in found.values() if r]


def comparable(runs: list[Run]) -> list[Run]:
    # A parameter that some run of the same component lacks is newer than it, and parts no runs.
    keys = {key for run in runs for key in run.yardstick if "." in key}
    named = [(run.yardstick, {key.rpartition(".")[0] for key in run.yardstick}) for run in runs]
    newer = {
        k for k in keys for own, names in named if k not in own and k.rpartition(".")[0] in names
    }
    finished = (run for run in runs if run.metrics)
    spent = all(
        run.yardstick["evaluations"] == str(int(run.finals["evaluations"])) for run in finished
    )
    renamed = {} if spent else {"evaluations": "budget"}  # a sampling may leave some unused
    return [
        dataclasses.replace(
            run,
            yardstick={renamed.get(k, k): v for k, v in run.yardstick.items() if k not in newer},
        )
        for run in runs
    ]


def _read(
    job: folder.Job,
    factors: Mapping[str, str],
    setup: Callable[[Path], Setup],
    noisy: Callable[[Path], bool],
) -> tuple[Run, Rows | None]:
    stored, run = job.folder, Run(job.variant.name, job.seed, factors)
    try:
        record: dict[str, Any]
        record = stored.read_record() if stored.record.exists() else {"status": "not started"}
        if record["status"] != "finished":
            error = read_text(job.error_file).strip() if job.error_file.exists() else ""
            status = "failed" if error else record["status"]
            return dataclasses.replace(run, status=status, record=record, error=error), None
        own = Setup(read_text(stored.config), setup(job.variant).files)
        if "noisy" not in record:  # format 2 does not say
            record["noisy"] = noisy(job.variant)
        rows = Rows(run.variant, job.seed, factors, own, record, loading.read_metrics(stored))
        load = functools.partial(loading.load, stored.path)
        return dataclasses.replace(as_run(rows), load=load), rows
    except UserError as error:
        return dataclasses.replace(run, status="unreadable", error=str(error)), None


def _is_noisy(variant: Path) -> bool:
    try:
        built = experiment.build(
            [str(variant / "config.gin")], ["run.devices = 1"], Registry(), warn=False
        )
    except UserError:  # a report needs no plugin
        return False
    return not built.loop.task.deterministic


def as_run(rows: Rows) -> Run:
    settings, budget = rows.setup.settings, int(rows.metrics["evaluations"][-1])
    if settings.get("run.reevaluate") or settings.get("run.sampling"):  # it varies with who lived
        each = (
            settings["run.batch_size"]
            + settings["run.population_size"] * settings["run.reevaluate"]
        )
        budget = (rows.generation + 1) * each * settings["run.repeats"]
    yardstick = gin_files.reachable(settings, ["run.task", "run.metrics"])
    if repr(settings["run.task"]) == gin_scope.FROM_PYTHON:  # little else tells two such apart
        known = rows.record.get("objects", {})
        yardstick |= {name: str(known.get(name)) for name in ("bounds", "fitness_offset")}
        yardstick |= {name: str(x) for name, x in known.items() if name.startswith("task's ")}
        yardstick["task"] = rows.factors.get("task", "")
    return Run(
        rows.variant,
        rows.seed,
        rows.factors,
        status="finished",
        record=rows.record,
        metrics=rows.metrics,
        yardstick=yardstick | {"evaluations": str(budget)},
    )
