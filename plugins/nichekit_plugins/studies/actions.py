"""What the commands `sweep`, `bench`, `report` and `reevaluate` do and print."""

from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path

import click

from nichekit import UserError, experiments, require
from nichekit.experiments import RunSpec, StoredRun, format_number
from nichekit_plugins.reports import pages
from nichekit_plugins.studies import (
    comparison,
    dispatch,
    folder,
    imported_runs,
    job,
    panels,
    plan,
    reading,
    report,
    statistics,
    stored_study,
    summary,
    verdicts,
)
from nichekit_plugins.studies.across_tasks import of_sweep
from nichekit_plugins.studies.across_tasks.of_sweep import Choice
from nichekit_plugins.studies.bench import judging, suite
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
    choice: Choice | None,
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
    if choice and not folder.is_sweep(out) and not row_files:
        _require_known_baseline(choice.baseline, variants)
    client = experiments.dask_client(scheduler) if scheduler else None
    if index is None and not folder.is_sweep(out):
        _note_too_few_seeds(variants)
    jobs = folder.prepare(out, variants)
    taken = [run for file in offered for run in imported_runs.matching(jobs, file, offered[file])]
    if taken:
        imported_runs.add(out, taken)
    remaining = imported_runs.not_covered(out, jobs)
    if index is not None:
        if choice:
            of_sweep.remember(out, choice)
        return _run_one(jobs[index], jobs[index] in remaining)
    if len(remaining) < len(jobs):
        click.echo(
            f"{len(jobs) - len(remaining)} of {len(jobs)} runs were given as rows.", err=True
        )
    failures = dispatch.run_for_a_command(remaining, workers, client)
    try:
        write_report(out, choice=choice)
    finally:
        _print_failures(failures)
    return int(bool(failures))


def bench(
    rules: Sequence[str],
    bindings: Sequence[str],
    seeds: int,
    full: bool,
    out: Path | None,
    workers: int | None,
    scheduler: str | None,
) -> int:
    """Judges the rules on the suite, and returns the exit status."""
    if workers and scheduler:
        raise UserError("Give only one of --workers and --scheduler.")
    client = experiments.dask_client(scheduler) if scheduler else None
    chosen = suite.Suite(suite.FOLDER, "full" if full else "short")
    out = out or experiments.free_name("bench")
    judgement = judging.judge(chosen, rules, bindings, seeds, out, workers, client)
    if judgement.table:
        _print_summary(judgement.table, judgement.verdicts, judgement.warnings)
        click.echo(f"Wrote {out / judging.PAGE}")
    _print_failures(judgement.failures)
    return int(bool(judgement.failures))


def write_report(path: Path, row_files: Sequence[Path] = (), choice: Choice | None = None) -> None:
    """Writes the pages of a run or a sweep. With `row_files`, the sweep first takes their runs."""
    if row_files:
        offered = [run for file in row_files for run in summary.read_rows(file)]
        folder.prepare(path, [])
        imported_runs.add(path, offered)
    if folder.is_sweep(path):
        _print_report(report.write_for_sweep(path, reading.read_sweep(path), choice), path)
    elif folder.is_sweep(path / judging.RUNS):
        raise UserError(
            f"{path} holds a bench. `nichekit bench` writes its page again, and its runs are the "
            f"sweep {path / judging.RUNS}."
        )
    elif StoredRun(path).exists():
        if choice:
            raise UserError(f"{path} holds one run. --baseline is for a sweep or a comparison.")
        for output in StoredRun(path).write_outputs():
            click.echo(f"Wrote {output}")
    else:
        raise UserError(f"{path} holds neither a run nor a sweep.")


def compare(paths: Sequence[Path], out: Path, choice: Choice | None) -> None:
    _print_report(comparison.write(paths, out, choice), out)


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


def _require_known_baseline(baseline: str, variants: Sequence[plan.Variant]) -> None:
    """Finds a misspelt baseline before the runs. Labels are only known after them, so it is lax."""
    choices = {panels.label(v.factors, [axis]) for v in variants for axis in v.factors}
    if choices and not any(choice in baseline.split(", ") or ", " in choice for choice in choices):
        require.choice("--baseline", baseline, choices)


def _note_too_few_seeds(variants: Sequence[plan.Variant]) -> None:
    """Says before the runs if no test could be significant, even between the fewest variants."""
    seeds = Counter[str]()
    for variant in variants:
        seeds[panels.method_label(variant.factors)] += len(variant.seeds)
    rules = {variant.factors.get("algorithm") for variant in variants}
    tasks = {variant.factors.get("task") for variant in variants}
    count = len(rules) if len(rules) > 1 else min(2, len(seeds) // max(1, len(tasks)))
    if count > 1 and max(seeds.values()) < statistics.seeds_needed(count):
        click.echo(verdicts.too_few_seeds(count), err=True)


def _print_failures(failures: Mapping[Job, str]) -> None:
    for failed, error in failures.items():
        click.echo(f"Failed: {failed.name}: {error}", err=True)


def _print_report(written: report.Report, path: Path) -> None:
    for panel in written.panels:
        _print_panel(panel)
    if across := written.across:
        click.echo(f"Over all tasks. {across['caption']}")
        _print_summary(across["overall"], across["verdicts"], across["warnings"])
    click.echo(f"Wrote {path / report.PAGE}")


def _print_summary(
    table: Sequence[Sequence[str]], findings: Sequence[str], warnings: Sequence[str]
) -> None:
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    for row in table:
        click.echo("  " + "  ".join(map(str.ljust, row, widths)).rstrip())
    for finding in findings:
        click.echo(finding)
    for warning in warnings:
        click.echo(f"Warning: {warning}", err=True)


def _print_panel(panel: Panel) -> None:
    """Prints the panel's first score, and its corrected form if there is one."""
    first = panel.scores[0]
    for score in panel.scores:
        if score in (first, f"corrected_{first}"):
            _print_score(panel, score)
    if len(panel.groups) > 1:
        click.echo(verdicts.verdict(panel))


def _print_score(panel: Panel, score: str) -> None:
    click.echo(pages.heading(score) + (f", {panel.title}" if panel.title else ""))
    width = max(map(len, panel.groups))
    for name, cells in report.final_scores(panel).items():
        click.echo(f"  {name:{width}}  {cells[panel.scores.index(score)]}".replace("±", "+/-"))
    if warning := report.too_few_seeds(panel):
        click.echo(f"  {warning}")
    elif len(tests := panel.comparisons[score]) <= _MOST_PRINTED_TESTS:
        for test in tests:
            adjusted = f" (adjusted for {len(tests)} tests)" if len(tests) > 1 else ""
            p = f"p = {test.p_holm:.2g}{adjusted}"
            click.echo(f"  {test.a} against {test.b}: {p}, A12 = {test.a12:.2f}")
