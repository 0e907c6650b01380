"""A sweep from Python."""

import contextlib
import inspect
import logging
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import filelock

from nichekit.config import experiment
from nichekit.engine import require
from nichekit.engine.errors import UserError, describe, suggest
from nichekit.engine.types import Task
from nichekit.reports import sweep as sweep_report
from nichekit.reports.panels import Panel, Run
from nichekit.runs import loading
from nichekit.runs import progress as bars
from nichekit.runs.program import Program
from nichekit.runs.result import Result
from nichekit.store.folder import free_name
from nichekit.sweeps import folder, given, job, own_parts, plan, results, rows

if TYPE_CHECKING:
    import pandas

_log = logging.getLogger("nichekit")
_ROLES = ("competition", "reproduction", "encoder", "sampling")


@dataclass(frozen=True, eq=False, repr=False)
class Study:
    """The outcome of a sweep. `path` is its folder, which holds report.html and every run."""

    path: Path
    _runs: Sequence[Run]
    _panels: Sequence[Panel]

    def to_frame(self) -> "pandas.DataFrame":
        """A row for each run, as in summary.csv: its choices, its status and its last scores."""
        import pandas

        return pandas.DataFrame(map(sweep_report.summary, self._runs))

    def comparisons(self) -> "pandas.DataFrame":
        """A row for each pair of variants and each score, as in comparisons.csv."""
        import pandas

        return pandas.DataFrame(sweep_report.tests(self._panels), columns=sweep_report.TEST_COLUMNS)

    def load(self, run: str) -> Result:
        """One run's result, by its name in the column `run`."""
        require.choice("run", run, [each.name for each in self._runs])
        return loading.load(self.path / run)

    def __repr__(self) -> str:
        return f"<A study of {len(self._runs)} runs. See {self.path / 'report.html'}>"


def sweep(
    task: Task | str | Sequence[str] = (),
    *,
    each: Sequence[Any] = (),
    vary: Mapping[str, Sequence[Any]] | None = None,
    seeds: int | None = None,
    out: str | Path | None = None,
    bindings: Sequence[str] = (),
    progress: bool | None = None,
    **options: Any,
) -> Study:
    """Runs every combination of the choices on each seed, in this process, and compares them.

    Called again with the same `out`, it runs only what is missing. A run that fails is reported,
    and the others go on.

    Args:
        task: The problem: a `Task`, a config, or a list of configs that all variants share.
        each: The axes. Each is a list of alternatives, or a dict of them by name. An alternative
            is a config, a task, a component, or a function. A function is a competition, unless
            its first parameter is named `key`, which makes it an operator.
        vary: Values to try, such as `{"dns.k": [1, 5]}`.
        seeds: How many of each variant. By default 10.
        out: A new folder, or a sweep to go on with. By default a new one under runs/.
        bindings: Settings for all variants, such as `"dns.k=5"`.
        progress: Whether to show it. By default, a terminal or a notebook does.
        **options: What else `nichekit.run` takes for all variants, such as `generations`,
            `population_size`, `reproduction` or `metrics`. `seed` is the first seed.
    """
    configs, shared, settings = _sorted(task, options)
    axes, own = _axes(each)
    if not isinstance(vary := vary or {}, Mapping) or not all(map(_is_values, vary.values())):
        raise UserError("`vary` must be like {'dns.k': [1, 5]}.")
    values = {key: [repr(_plain(value)) for value in listed] for key, listed in vary.items()}
    if seeds is not None:
        require.integer("seeds", seeds, most=10**6)
    path = Path(out).expanduser() if out else free_name("sweep")
    lines = [*([bindings] if isinstance(bindings, str) else bindings), *settings]
    variants = plan.make(
        configs, lines, axes, values, seeds, folder.stored_settings(path), shared, own
    )
    _require_the_same_tasks(path, variants)
    owners = [variant for variant in variants for _ in variant.seeds]
    jobs = dict(zip(folder.prepare(path, variants), owners, strict=True))
    _finish(jobs, folder.missing(given.left(path, list(jobs))), progress)
    runs, finished = results.read(path)
    rows.write(path / "rows.jsonl", finished)
    if not finished:
        raise UserError(f"Every run failed. {runs[0].name}: {runs[0].error}")
    return Study(path, runs, sweep_report.write(path, runs))


def _require_the_same_tasks(path: Path, variants: Sequence[plan.Variant]) -> None:
    """A new variant is compared with the stored ones, so their task must not have changed."""
    now = {
        variant.factors.get("task"): own_parts.task_digest(variant.saved.files[own_parts.FILE])
        for variant in variants
        if "task" in variant.objects
    }
    for factors, stored in folder.read(path) if folder.is_sweep(path) else ():
        file, name = stored.folder.path / own_parts.FILE, factors.get("task")
        if name in now and file.exists() and stored.folder.read_record()["status"] != "failed":
            then = own_parts.task_digest(file.read_bytes())
            if then not in (None, now[name]):
                raise UserError(
                    f"{stored.folder.path} was run on a task with other Python code or data. "
                    "Choose another `out`."
                )


def _finish(
    jobs: Mapping[folder.Job, plan.Variant], todo: Sequence[folder.Job], shown: bool | None
) -> None:
    programs: dict[Path, Program] = {}  # the seeds of a variant share one compilation
    watched, failed = bars.is_watched() if shown is None else shown, 0

    def program(built: experiment.Experiment) -> Program:
        if each.variant not in programs:
            programs.clear()
            programs[each.variant] = Program(built.loop)
        return programs[each.variant]

    with bars.sweep_display() if watched else contextlib.nullcontext(lambda *_: None) as show:
        for done, each in enumerate(todo, start=len(jobs) - len(todo)):
            show(done, len(jobs), failed, 0.0)
            try:
                if jobs[each].error:
                    raise UserError(jobs[each].error)
                with filelock.FileLock(each.lock_file, blocking=False):
                    each.error_file.unlink(missing_ok=True)
                    job.advance(each, program, objects=jobs[each].objects)
            except Exception as error:
                failed += 1
                _log.warning("%s failed: %s", each.name, job.failed(each, describe(error)).error)
        show(len(jobs), len(jobs), failed, 0.0)


def _sorted(task: Any, options: Mapping[str, Any]) -> tuple[list[str], dict[str, Any], list[str]]:
    """The arguments as configs, objects by role, and bindings."""
    known = inspect.signature(experiment.run).parameters.keys() - {"task"}
    configs, shared, lines = list[str](), {}, []
    for name, value in {"task": task, **options}.items():
        if name != "task" and name not in known:
            raise UserError(f"sweep() has no parameter '{name}'. {suggest(name, known)}")
        listed = list(value) if isinstance(value, list | tuple) else [value]
        named = all(isinstance(each, str | os.PathLike) for each in listed)
        if value is None:
            continue
        if name in ("task", *_ROLES) and named:
            configs += map(str, listed)
        elif name in ("metrics", "observers") and named:
            lines.append(f"run.{name} = [{', '.join(f'@{each}()' for each in listed)}]")
        elif name in ("task", "metrics", "observers", *_ROLES):
            shared[name] = listed if name.endswith("s") else value
        elif name == "initial" and not named:
            raise UserError("In a sweep, `initial` must be the path of a run or a NumPy file.")
        else:
            lines.append(f"run.{name} = {_plain(value)!r}")
    return configs, shared, lines


def _axes(each: Any) -> tuple[list[list[str]], dict[str, Any]]:
    """Each axis as names, and the parts that came from Python by those."""
    if not isinstance(each, list | tuple) or not all(
        isinstance(a, list | tuple | dict) and a for a in each
    ):
        raise UserError("`each` must be a list of axes, such as [['dns', 'ga']].")
    axes: list[list[str]] = [[] for _ in each]
    own: dict[str, Any] = {}
    for names, axis in zip(axes, each, strict=True):
        for label, part in axis.items() if isinstance(axis, dict) else (("", x) for x in axis):
            if isinstance(part, str | os.PathLike):
                names.append(str(part))
                continue
            own_parts.role_of(part)
            names.append(str(label) or own_parts.label_of(part))
            own[names[-1]] = part
    every = [name for names in axes for name in names]
    for name in (name for name in own if every.count(name) > 1):
        raise UserError(
            f"Two alternatives are named '{name}'. Name them in a dict: {{'mine': part}}."
        )
    return axes, own


def _is_values(values: Any) -> bool:
    return hasattr(values, "__len__") and not isinstance(values, str | Mapping) and len(values) > 0


def _plain(value: Any) -> Any:
    value = os.fspath(value) if isinstance(value, os.PathLike) else value
    return value.tolist() if hasattr(value, "tolist") else value
