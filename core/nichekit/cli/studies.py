"""What `nichekit sweep` and `nichekit report` do and print."""

import dataclasses
import sys
from collections.abc import Sequence
from pathlib import Path

import click

from nichekit.engine.errors import UserError
from nichekit.machine import signals
from nichekit.problems.pools import dask_client
from nichekit.reports import pages
from nichekit.reports import sweep as sweep_report
from nichekit.reports.panels import Panel
from nichekit.runs import loading, progress, result
from nichekit.runs.journal import Journal
from nichekit.store.folder import Folder
from nichekit.sweeps import comparison, dispatch, folder, given, job, plan, results, rows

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
    """Returns the exit status."""
    if sum(option is not None for option in (workers, scheduler, index)) > 1:
        raise UserError("Give only one of --workers, --scheduler and --index.")
    if not (out or only_list):
        raise UserError("A sweep needs a folder: --out DIR.")
    offered = {file: rows.read(file) for file in row_files}
    variants = plan.make(
        configs, bindings, each, vary, seeds, folder.stored_settings(out) if out else ()
    )
    names = [folder.Job(Path(v.name), seed).name for v in variants for seed in v.seeds]
    if only_list or not out:
        click.echo("\n".join(f"{number} {name}" for number, name in enumerate(names)))
        return 0
    if index is not None and not 0 <= index < len(names):
        raise UserError(f"--index is {index}, but this sweep's jobs are 0 to {len(names) - 1}.")
    client = dask_client(scheduler) if scheduler else None
    jobs = folder.prepare(out, variants)
    if taken := [run for file in offered for run in given.for_jobs(jobs, file, offered[file])]:
        given.add(out, taken)
    left = given.left(out, jobs)
    if index is not None:
        return _one_job(jobs[index], jobs[index] in left)
    if len(left) < len(jobs):
        click.echo(f"{len(jobs) - len(left)} of {len(jobs)} runs were given as rows.", err=True)
    try:
        with (
            signals.handled(lambda number: sys.exit(128 + number)),
            progress.sweep_display() as show,
        ):
            failures = dispatch.finish(left, workers, client, show)
    except SystemExit:
        click.echo("Stopped. The same command goes on from here.", err=True)
        raise
    report(out)
    for failed, error in failures.items():
        click.echo(f"Failed: {failed.name}: {error}", err=True)
    return int(bool(failures))


def report(path: Path, row_files: Sequence[Path] = ()) -> None:
    if row_files:
        offered = [run for file in row_files for run in rows.read(file)]
        folder.prepare(path, [])
        given.add(path, offered)
    if folder.is_sweep(path):
        runs, finished = results.read(path)
        rows.write(path / "rows.jsonl", finished)
        for panel in sweep_report.write(path, runs):
            _print(panel)
    elif Folder(path).record.exists():
        result.write_report(loading.finished(path), Journal(path))
    else:
        raise UserError(f"{path} holds neither a run nor a sweep.")
    click.echo(f"Wrote {path / 'report.html'}")


def compare(paths: Sequence[Path], out: Path) -> None:
    for panel in comparison.write(paths, out):
        _print(panel)
    click.echo(f"Wrote {out / 'report.html'}")


def reevaluate(path: Path, samples: int) -> None:
    """In a sweep, a run that has been corrected with as many samples is left as it is."""
    if not folder.is_sweep(path):
        _correct(Folder(path), samples, "")
        return click.echo(f"Wrote {Folder(path).report}")
    for _, own in folder.read(path):
        record = own.folder.read_record() if own.finished_at() >= 0 else {}
        if record and record.get("corrected", {}).get("samples") != samples:
            _correct(own.folder, samples, f"{own.name}: ")
    return report(path)


def _correct(run: Folder, samples: int, lead: str) -> None:
    with Journal(run.path) as journal:
        stored = loading.finished(run.path)
        checked = stored.reevaluate(samples)
        result.write_findings(dataclasses.replace(stored, corrected=checked), journal)
        names = [name for name in journal.note()["scores"] if name in checked.metrics]
    before, after = ({n: pages.number(x.metrics[n][-1]) for n in names} for x in (stored, checked))
    click.echo(lead + ", ".join(f"{name} {before[name]} -> {after[name]}" for name in names))


def _one_job(own: folder.Job, wanted: bool) -> int:
    error, warnings = job.work(own) if wanted and folder.missing([own]) else job.Outcome()
    for warning in warnings:
        click.echo(f"Warning: {warning}", err=True)
    click.echo(f"Failed: {own.name}: {error}" if error else f"Done: {own.name}", err=bool(error))
    return int(bool(error))


def _print(panel: Panel) -> None:
    first = panel.scores[0]
    for score in (name for name in panel.scores if name in (first, f"corrected_{first}")):
        _print_score(panel, score)


def _print_score(panel: Panel, score: str) -> None:
    click.echo(pages.heading(score) + (f", {panel.title}" if panel.title else ""))
    width = max(map(len, panel.groups))
    for name, cells in sweep_report.final_scores(panel).items():
        click.echo(f"  {name:{width}}  {cells[panel.scores.index(score)]}".replace("±", "+/-"))
    if warning := sweep_report.too_few_seeds(panel):
        click.echo(f"  {warning}")
    elif len(tests := panel.comparisons[score]) <= _MOST_PRINTED_TESTS:
        for test in tests:
            click.echo(f"  {test.a} against {test.b}: p = {test.p_holm:.2g}, A12 = {test.a12:.2f}")
