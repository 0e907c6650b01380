"""`nichekit.sweep`, which runs a sweep from Python, and the `Study` that it returns."""

import logging
import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import nichekit
from nichekit import Result, Task, UserError, experiments, files, require
from nichekit_plugins.studies import (
    dispatch,
    folder,
    imported_runs,
    plan,
    python_components,
    reading,
    report,
    stored_study,
)
from nichekit_plugins.studies.across_tasks import of_sweep
from nichekit_plugins.studies.across_tasks.report import method_rows
from nichekit_plugins.studies.panels import Panel
from nichekit_plugins.studies.plan import Alternative, Variant
from nichekit_plugins.studies.summary import RunSummary

if TYPE_CHECKING:
    import pandas

_log = logging.getLogger("nichekit")


@dataclass(frozen=True, eq=False, repr=False)
class Study:
    """The outcome of a sweep. `path` is its folder, which holds report.html and every run."""

    path: Path
    _runs: Sequence[RunSummary]
    _panels: Sequence[Panel]

    def to_frame(self) -> "pandas.DataFrame":
        """Returns a row for each run, as in summary.csv: its choices, status and last scores."""
        import pandas

        return pandas.DataFrame(map(report.summary_row, self._runs))

    def comparisons(self) -> "pandas.DataFrame":
        """Returns a row for each pair of variants and each score, as in comparisons.csv."""
        import pandas

        return pandas.DataFrame(report.test_rows(self._panels), columns=report.TEST_COLUMNS)

    def across_tasks(self, baseline: str, score: str | None = None) -> "pandas.DataFrame":
        """Sums up each method over the tasks, in the report and as the rows of bench.csv.

        Args:
            baseline: The method of whose score the others are shares, as the report names it.
            score: The column to sum up. By default the first, corrected if the runs have been.
        """
        import pandas

        choice = of_sweep.Choice(baseline, score)
        summary = of_sweep.summarise(self._panels, choice)
        report.write(self.path, self._runs, choice)
        return pandas.DataFrame(method_rows(summary))

    def load(self, run: str) -> Result:
        """Returns one run's result, by its name in the column `run`."""
        require.choice("run", run, [summary.name for summary in self._runs])
        return nichekit.load(self.path / run)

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

    Called again with the same `out`, it runs only what is missing. With only `out` and `seeds`, it
    adds seeds to the variants that are stored there. A run that fails is reported, and the others
    go on.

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
            `population_size`, `reproduction` or `metrics`. `seed` is the first seed. A run has
            4,000 generations by default, as under the command, and not `nichekit.run`'s 1,000.
    """
    if not isinstance(options.get("initial"), str | os.PathLike | None):
        raise UserError("In a sweep, `initial` must be the path of a run or a NumPy file.")
    if "resume" in options:
        raise UserError("A sweep takes no `resume`. It always goes on with what is in `out`.")
    shared = experiments.RunSpec.from_arguments({"task": task, **options}, bindings)
    axes = _as_axes(each)
    if not isinstance(vary := vary or {}, Mapping) or not all(map(_is_values, vary.values())):
        raise UserError("`vary` must be like {'dns.k': [1, 5]}.")
    for key, listed in vary.items():
        if str(key).startswith("run.") and re.search(r"'\[?@\w+\(", repr(listed)):
            raise UserError(f"`vary` cannot choose {key}. Put components or configs in `each`.")
    values = {key: list(map(_as_gin, listed)) for key, listed in vary.items()}
    if seeds is not None:
        require.integer("seeds", seeds, most=10**6)
    path = Path(out).expanduser() if out else experiments.free_name("sweep")
    working_folder = files.WorkingFolder()
    if not (task or axes or values) and folder.is_sweep(path):
        variants = stored_study.variants(path, seeds, shared)
    else:
        configs = task if isinstance(task, list | tuple) else [task]
        last_config = "quick" if "quick" in configs[-1:] else ""
        shared = folder.with_stored_defaults(shared, path)
        components = options | ({"task": task} if isinstance(task, Task) else {})
        variants = plan.make_variants(shared, axes, values, seeds, last_config, components)
    _require_the_same_tasks(path, variants)
    owners = [variant for variant in variants for _ in variant.seeds]
    variant_of = dict(zip(folder.prepare(path, variants), owners, strict=True))
    with experiments.show_runs(progress) as show:
        dispatch.run_here(imported_runs.not_covered(path, list(variant_of)), variant_of, show)
    runs = reading.read_sweep(path := working_folder.locate(path))
    if not any(run.metrics for run in runs):
        raise UserError(f"Every run failed. {runs[0].name}: {runs[0].error}")
    return Study(path, runs, report.write_for_sweep(path, runs).panels)


def _require_the_same_tasks(path: Path, variants: Sequence[Variant]) -> None:
    """A new variant is compared with the stored ones, so their Python task must be unchanged."""
    planned = {
        variant.factors.get("task"): variant.provenance
        for variant in variants
        if variant.provenance and "task" in variant.provenance.python_roles
    }
    stored = folder.read_index(path)
    for factors, job in folder.read_jobs(path):
        now = planned.get(factors.get("task"))
        if not (now and job.run.exists()) or job.run.read_record()["status"] == "failed":
            continue
        then = job.run.read_provenance()
        kinds = {difference.kind for difference in then.differences(now, ["task"])}
        if "task" in then.python_roles and kinds & {"code", "setting"}:
            raise UserError(
                f"{job.run.path.absolute()} was run on a task with other Python code or data. "
                "Choose another `out`."
            )
        if "unknown" in kinds and any(variant.name not in stored for variant in variants):
            message = "The task of %s cannot be compared with today's. It is taken to be the same."
            _log.warning(message, job.run.path)
            return


def _as_axes(each: Any) -> list[list[Alternative]]:
    if not isinstance(each, list | tuple) or not all(
        isinstance(axis, list | tuple | dict) and axis for axis in each
    ):
        raise UserError("`each` must be a list of axes, such as [['dns', 'ga']].")
    axes = []
    for axis in each:
        labelled = axis.items() if isinstance(axis, dict) else (("", choice) for choice in axis)
        axes.append([_as_alternative(label, choice) for label, choice in labelled])
    alternatives = [alternative for axis in axes for alternative in axis]
    names = [alternative.name for alternative in alternatives]
    for name, component, *_ in alternatives:
        if component is not None and names.count(name) > 1:
            raise UserError(
                f"Two alternatives are named '{name}'. Name them in a dict: {{'mine': part}}."
            )
    return axes


def _as_alternative(label: Any, choice: Any) -> Alternative:
    if isinstance(choice, str | os.PathLike):
        return Alternative(os.fspath(choice), label=str(label))
    python_components.role_of(choice)  # which refuses anything else
    return Alternative(str(label) or python_components.name_of(choice), choice)


def _is_values(values: Any) -> bool:
    return hasattr(values, "__len__") and not isinstance(values, str | Mapping) and len(values) > 0


def _as_gin(value: Any) -> str:
    if isinstance(value, os.PathLike):
        value = os.fspath(value)
    return repr(value.tolist() if hasattr(value, "tolist") else value)
