"""Reports on run folders that were not made together, as if they were one sweep."""

import itertools
import logging
import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from nichekit import UserError, files
from nichekit.experiments import StoredRun
from nichekit_plugins.studies import folder, panels, report
from nichekit_plugins.studies.across_tasks.of_sweep import Choice
from nichekit_plugins.studies.summary import RunSummary

_log = logging.getLogger("nichekit")


def write(paths: Sequence[Path], out: Path, choice: Choice | None) -> report.Report:
    """Writes a report into `out` on the runs and sweeps in these folders."""
    taken = out.exists() and (out.is_file() or any(out.iterdir()))
    if taken and (folder.is_sweep(out) or not (out / "comparisons.csv").exists()):
        raise UserError(f"{out} is not empty and holds no comparison. Choose another --out.")
    runs = _group_into_variants(_without_repeats(_read(paths)))
    if choice:
        _require_baseline_on_each_task(choice.baseline, runs)
    with files.writing(out):
        out.mkdir(parents=True, exist_ok=True)
    return report.write(out, runs, choice)


def _require_baseline_on_each_task(baseline: str, runs: Sequence[RunSummary]) -> None:
    tasks = panels.sort(runs)
    if len(tasks) > 1 and any(baseline not in task.groups for task in tasks):
        raise UserError(
            "A comparison names each task's variants apart, so it cannot sum up over tasks. "
            "Use `nichekit report OUT --rows A/rows.jsonl --rows B/rows.jsonl --baseline NAME`."
        )


def _read(paths: Sequence[Path]) -> Iterator[RunSummary]:
    """Reads each run once. Sweeps come first, since their names for variants say more."""
    ordered = sorted(paths, key=lambda path: not folder.is_sweep(path))
    named = {run.resolve(): rest for path in ordered for run, *rest in _runs_in(path)}
    for path, (name, task) in named.items():
        if maker := StoredRun(path).read_record().get("command"):
            raise UserError(f"{path} holds no run. `nichekit {maker}` made it.")
        run = RunSummary.read(StoredRun(path), name, {})
        if not run.metrics:
            _log.warning("%s is %s, and is left out.", path, run.status)
        elif task and run.provenance.python_roles:
            run = replace(run, factors={"task": task})
        yield run


def _runs_in(path: Path) -> Iterator[tuple[Path, str, str]]:
    """Yields each run's folder, its name without the seed, and a sweep's name for its task."""
    if not folder.is_sweep(path):
        StoredRun(path).read_record()
        name = re.sub(r"[-_]?seed-?\d+", "", path.resolve().name).strip("-_")
        yield path, name or path.resolve().parent.name, ""
        return
    for factors, job in folder.read_jobs(path):
        if job.run.exists():
            yield job.run.path, job.variant.name, factors.get("task", "")


def _without_repeats(runs: Iterator[RunSummary]) -> list[RunSummary]:
    """Keeps the first of several copies of a run, with the correction of any of them."""
    kept: list[RunSummary] = []
    for run in runs:
        place = next((i for i, other in enumerate(kept) if _is_repeat(run, other)), None)
        if place is None:
            kept.append(run)
            continue
        _log.warning("%s repeats another of these runs, and counts once.", run.folder)
        if "corrected" in run.record:
            record = {"corrected": run.record["corrected"], **kept[place].record}
            kept[place] = replace(kept[place], record=record)
    return kept


def _group_into_variants(runs: Sequence[RunSummary]) -> list[RunSummary]:
    """Runs that differ in nothing but their seed become seeds of one variant."""
    variants: dict[str, list[RunSummary]] = {}
    grouped = []
    for run in runs:
        name = run.variant
        if run.metrics:
            name = _variant_name(run, variants)
            variants.setdefault(name, []).append(run)
        grouped.append(replace(run, variant=name, factors={**run.factors, "runs": name}))
    return grouped


def _variant_name(run: RunSummary, variants: dict[str, list[RunSummary]]) -> str:
    """The variant that the run is another seed of, or a new name.

    A config does not hold Python's functions, so runs that have any must share a name too.
    """
    for name, members in variants.items():
        named_alike = not run.provenance.python_roles or run.variant == members[0].variant
        is_new_seed = all(run.seed != member.seed for member in members)
        if named_alike and is_new_seed and _is_alike(run, members[0]):
            return name
    names = (f"{run.variant} ({n})" if n > 1 else run.variant for n in itertools.count(1))
    return next(name for name in names if name not in variants)


def _is_alike(run: RunSummary, other: RunSummary) -> bool:
    """Code is not compared, since a script's data often holds its seed or counts its calls."""
    ignored = ("new file", "code", "unknown")
    differences = folder.differences(run.provenance, other.provenance, ignored)
    return run.generation == other.generation and not differences


def _is_repeat(run: RunSummary, other: RunSummary) -> bool:
    def same_column(name: str) -> bool:
        return np.array_equal(run.metrics[name], other.metrics.get(name, ()), equal_nan=True)

    if not (run.metrics and other.metrics and run.seed == other.seed):
        return False
    return all(map(same_column, run.metrics)) and _is_alike(run, other)
