"""What the commands `sweep`, `report` and `reevaluate` do and print."""

import sys
from collections.abc import Sequence
from pathlib import Path

import click

from nichekit import UserError, commands, experiments
from nichekit.experiments import RunSpec, StoredRun, format_number
from nichekit_plugins.reports import pages
from nichekit_plugins.studies import (
    comparison,
    dispatch,
    folder,
    imported_runs,
    job,
    plan,
    reading,
    report,
    stored_study,
    summary,
)
from nichekit_plugins.studies.folder import Job
from nichekit_plugins.studies.panels import Panel

_MOST_PRINTED_TESTS = 10


def sweep(
    configs: Sequence[str],
    each: Sequence[str],
    vary: Sequence[str],
    seeds: int | None,
    bindings: Sequence[str],
    out: Path | None,
    workers: int | None,
    scheduler: str | None,
    index: int | None,
    only_list: bool,
    row_files: Sequence[Path],
) -> int:
    """Plans the sweep, runs what is missing, reports, and returns the exit status."""
    if sum(option is not None for option in (workers, scheduler, index)) > 1:
        raise UserError("Give only one of --workers, --scheduler and --index.")
    if len(configs) == 1 and not out and folder.is_sweep(Path(configs[0]).expanduser()):
        configs, out = [], Path(configs[0]).expanduser()
    if not (out or only_list):
        raise UserError("A sweep needs a folder: --out DIR.")
    offered = {file: summary.read_rows(file) for file in row_files}
    shared = RunSpec.from_command(configs, bindings)
    if out and folder.is_sweep(out) and not (configs or each or vary):
        variants = stored_study.variants(out, seeds, shared)
    else:
        variants = plan.make_variants(
            folder.with_stored_defaults(shared, out) if out else shared,
            plan.parse_each(each),
            plan.parse_vary(vary),
            seeds,
            last_config=configs[-1] if configs else "",
        )
    names = [Job(Path(variant.name), seed).name for variant in variants for seed in variant.seeds]
    if only_list or not out:
        click.echo("\n".join(f"{number} {name}" for number, name in enumerate(names)))
        return 0
    if index is not None and not 0 <= index < len(names):
        raise UserError(f"--index is {index}, but this sweep's jobs are 0 to {len(names) - 1}.")
    client = experiments.dask_client(scheduler) if scheduler else None
    jobs = folder.prepare(out, variants)
    taken = [run for file in offered for run in imported_runs.matching(jobs, file, offered[file])]
    if taken:
        imported_runs.add(out, taken)
    remaining = imported_runs.not_covered(out, jobs)
    if index is not None:
        return _run_one(jobs[index], jobs[index] in remaining)
    if len(remaining) < len(jobs):
        click.echo(
            f"{len(jobs) - len(remaining)} of {len(jobs)} runs were given as rows.", err=True
        )
    try:
        with (
            commands.handle_signals(lambda number: sys.exit(128 + number)),
            experiments.show_runs(True) as show,
        ):
            failures = dispatch.run_elsewhere(remaining, workers, client, show)
    except SystemExit:
        click.echo("Stopped. The same command goes on from here.", err=True)
        raise
    write_report(out)
    for failed, error in failures.items():
        click.echo(f"Failed: {failed.name}: {error}", err=True)
    return int(bool(failures))


def write_report(path: Path, row_files: Sequence[Path] = ()) -> None:
    """Writes the pages of a run or a sweep. With `row_files`, the sweep first takes their runs."""
    if row_files:
        offered = [run for file in row_files for run in summary.read_rows(file)]
        folder.prepare(path, [])
        imported_runs.add(path, offered)
    if folder.is_sweep(path):
        for panel in report.write_for_sweep(path, reading.read_sweep(path)):
            _print_panel(panel)
        click.echo(f"Wrote {path / report.PAGE}")
    elif StoredRun(path).exists():
        for output in StoredRun(path).write_outputs():
            click.echo(f"Wrote {output}")
    else:
        raise UserError(f"{path} holds neither a run nor a sweep.")


def compare(paths: Sequence[Path], out: Path) -> None:
    for panel in comparison.write(paths, out):
        _print_panel(panel)
    click.echo(f"Wrote {out / report.PAGE}")


def reevaluate(path: Path, samples: int) -> None:
    """Corrects a run, or each run of a sweep that has not been corrected with as many samples."""
    if not folder.is_sweep(path):
        _correct(StoredRun(path), samples, "")
        click.echo(f"Wrote {path / report.PAGE if (path / report.PAGE).exists() else path}")
        return
    for _, planned in folder.read_jobs(path):
        record = planned.run.read_record() if planned.finished_at() >= 0 else {}
        if record and record.get("corrected", {}).get("samples") != samples:
            _correct(planned.run, samples, f"{planned.name}: ")
    write_report(path)


def _correct(run: StoredRun, samples: int, prefix: str) -> None:
    result = run.correct(samples)
    assert result.corrected
    before, after = result.metrics, result.corrected.metrics
    changes = (
        f"{name} {format_number(before[name][-1])} -> {format_number(after[name][-1])}"
        for name in run.read_record()["scores"]
        if name in after
    )
    click.echo(prefix + ", ".join(changes))


def _run_one(chosen: Job, needed: bool) -> int:
    outcome = job.run_as_worker(chosen) if needed and folder.missing([chosen]) else job.Outcome()
    for warning in outcome.warnings:
        click.echo(f"Warning: {warning}", err=True)
    if outcome.error:
        click.echo(f"Failed: {chosen.name}: {outcome.error}", err=True)
        return 1
    click.echo(f"Done: {chosen.name}")
    return 0


def _print_panel(panel: Panel) -> None:
    """Prints the panel's first score, and its corrected form if there is one."""
    first = panel.scores[0]
    for score in panel.scores:
        if score in (first, f"corrected_{first}"):
            _print_score(panel, score)


def _print_score(panel: Panel, score: str) -> None:
    click.echo(pages.heading(score) + (f", {panel.title}" if panel.title else ""))
    width = max(map(len, panel.groups))
    for name, cells in report.final_scores(panel).items():
        click.echo(f"  {name:{width}}  {cells[panel.scores.index(score)]}".replace("±", "+/-"))
    if warning := report.too_few_seeds(panel):
        click.echo(f"  {warning}")
    elif len(tests := panel.comparisons[score]) <= _MOST_PRINTED_TESTS:
        for test in tests:
            click.echo(f"  {test.a} against {test.b}: p = {test.p_holm:.2g}, A12 = {test.a12:.2f}")
