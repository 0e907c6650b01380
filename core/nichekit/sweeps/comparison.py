"""Reports on run folders that were not made together, as if they were one sweep."""

import dataclasses
import functools
import itertools
import logging
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from nichekit.config import gin_scope
from nichekit.engine.errors import UserError
from nichekit.files import storage
from nichekit.files.text import read_text
from nichekit.reports import sweep as sweep_report
from nichekit.reports.panels import Panel, Run
from nichekit.runs import loading
from nichekit.store.folder import Folder
from nichekit.sweeps import folder, results, versions
from nichekit.sweeps.rows import Rows, Setup, digest

_log = logging.getLogger("nichekit")


def write(paths: Sequence[Path], out: Path) -> list[Panel]:
    """Runs that differ in nothing but their seed count as seeds of one variant."""
    taken = out.exists() and (out.is_file() or any(out.iterdir()))
    if taken and (folder.is_sweep(out) or not (out / "comparisons.csv").exists()):
        raise UserError(f"{out} is not empty and holds no comparison. Choose another --out.")
    variants: dict[str, list[Rows]] = {}
    records: dict[Rows, dict[str, Any]] = {}
    runs, homes = [], {}
    paths = sorted(paths, key=lambda given: not folder.is_sweep(given))  # their names say more
    for path, (stem, task) in {
        p.resolve(): x for given in paths for p, x in _runs_in(given)
    }.items():
        stored = Folder(path)
        record, setup = stored.read_record(), _setup(stored)
        if "command" in record:
            raise UserError(f"{path} holds no run. `nichekit {record['command']}` made it.")
        seed = setup.settings.get("run.seed", 0)
        if record["status"] != "finished":
            _log.warning("%s is %s, and is left out.", path, record["status"])
            runs.append(Run(stem, seed, {"runs": stem}, status=record["status"], record=record))
            continue
        rows = Rows(stem, seed, {}, setup, record, loading.read_metrics(stored))
        if twins := [other for own in variants.values() for other in own if _repeats(rows, other)]:
            _log.warning("%s repeats another of these runs, and counts once.", path)
            if "corrected" in record:
                records[twins[0]].setdefault("corrected", record["corrected"])
            continue
        records[rows] = record
        name = _variant(rows, variants)
        variants.setdefault(name, []).append(rows)
        run = results.as_run(
            dataclasses.replace(rows, variant=name, factors={**task, "runs": name})
        )
        load, yardstick = functools.partial(loading.load, path), {**run.yardstick, **_metrics(rows)}
        runs.append(dataclasses.replace(run, load=load, yardstick=yardstick))
        homes[runs[-1]] = path, setup.files
    runs = versions.told_apart(runs, homes)
    unknown = {run.variant for run in runs if run.yardstick.get("task") == ""}
    if len(unknown) > 1:
        _log.warning(
            "The tasks of %s came from Python. Those with equal bounds are taken to be one task.",
            ", ".join(sorted(unknown)),
        )
    own = {
        r.variant: r.record.get("code", {}).get("metrics") for r in runs if "metrics" in r.yardstick
    }
    if len(own) > 1 and (None in own.values() or len(set(own.values())) > 1):
        _log.warning(
            "The metrics of %s came from Python. Those with equal settings are taken to be alike.",
            ", ".join(sorted(own)),
        )
    with storage.writing(out):
        out.mkdir(parents=True, exist_ok=True)
    return sweep_report.write(out, results.comparable(runs))


def _runs_in(path: Path) -> Iterator[tuple[Path, tuple[str, dict[str, str]]]]:
    """Each run's folder, its name without the seed, and a sweep's name for a task from Python."""
    if not folder.is_sweep(path):
        Folder(path).read_record()
        name = re.sub(r"[-_]?seed-?\d+", "", path.resolve().name).strip("-_")
        yield path, (name or path.resolve().parent.name, {})
        return
    for factors, job in folder.read(path):
        if job.folder.record.exists():
            named = "task" in factors and "objects" in job.folder.read_record()
            yield job.folder.path, (job.variant.name, {"task": factors["task"]} if named else {})


def _setup(stored: Folder) -> Setup:
    config = read_text(stored.config)
    named = (f for f in stored.path.iterdir() if f.is_file() and f.name in config)
    files = {*named, *stored.path.rglob("*.py")}
    return Setup(config, {f.relative_to(stored.path).as_posix(): digest(f) for f in files})


def _metrics(rows: Rows) -> dict[str, str]:
    """What is known of metrics that came from Python, and so are not in the config."""
    if repr(rows.setup.settings.get("run.metrics")) != gin_scope.FROM_PYTHON:
        return {}
    known = rows.record.get("objects", {})
    own = {name: str(value) for name, value in known.items() if name.startswith("metric ")}
    return own | {"metrics": ", ".join(rows.record["scores"])}


def _is_alike(rows: Rows, other: Rows) -> bool:
    same = rows.record.get("objects") == other.record.get("objects")
    return same and rows.generation == other.generation and not rows.setup.differences(other.setup)


def _repeats(rows: Rows, other: Rows) -> bool:
    def same(name: str) -> bool:
        return np.array_equal(rows.metrics[name], other.metrics.get(name, ()), equal_nan=True)

    return rows.seed == other.seed and _is_alike(rows, other) and all(map(same, rows.metrics))


def _variant(rows: Rows, variants: dict[str, list[Rows]]) -> str:
    """A config does not hold Python's functions, so runs that have any must share a name too."""
    for name, (first, *rest) in variants.items():
        named = not rows.record.get("objects") or rows.variant == first.variant
        if (
            named
            and _is_alike(rows, first)
            and rows.seed not in [other.seed for other in (first, *rest)]
        ):
            return name
    names = (f"{rows.variant} ({n})" if n > 1 else rows.variant for n in itertools.count(1))
    return next(name for name in names if name not in variants)
