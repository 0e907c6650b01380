"""Defines `nichekit sweep`, `bench`, `report` and `reevaluate`. actions.py does their work.

This module imports no JAX, so that `nichekit --help` can list them at once.
"""

import os
import sys
from pathlib import Path
from typing import Any

import click

import nichekit
from nichekit import UserError, commands
from nichekit.commands import PATH
from nichekit_plugins.reports.select_command import select

_rows = click.option(
    "--rows",
    "row_files",
    metavar="FILE",
    type=PATH,
    multiple=True,
    help="Take finished runs from another sweep's rows.jsonl.",
)
_baseline = click.option(
    "--baseline", metavar="NAME", help="Sum up over the tasks, as shares of this method's score."
)
_score = click.option(
    "--score", metavar="COLUMN", help="What --baseline sums up, if not the first."
)
_workers = click.option(
    "--workers", type=click.IntRange(1), help="Local processes. By default one a core."
)
_scheduler = click.option("--scheduler", metavar="ADDRESS", help="Run on this Dask cluster.")


@nichekit.hookimpl
def nichekit_commands() -> dict[str, click.Command]:
    return {
        "sweep": sweep,
        "bench": bench,
        "report": report,
        "reevaluate": reevaluate,
        "select": select,
    }


@click.command()
@commands.config_options
@click.option("--each", metavar="A,B", multiple=True, help="Configs to try one after the other.")
@click.option("--vary", metavar="name.parameter=V1,V2", multiple=True, help="Values to try.")
@click.option("--seeds", type=int, help="How many seeds of each variant. By default 10.")
@click.option("--generations", type=int, help="Short for -b run.generations=...")
@click.option("--evaluations", type=int, help="Short for -b run.evaluations=...")
@click.option("--out", type=PATH, help="A new folder, or a sweep to go on with.")
@_workers
@_scheduler
@click.option("--index", type=int, help="Run only this job, from 0, as in a Slurm or PBS array.")
@click.option("--list", "only_list", is_flag=True, help="Number the jobs and run nothing.")
@_rows
@_baseline
@_score
def sweep(
    bindings: tuple[str, ...],
    generations: int | None,
    evaluations: int | None,
    baseline: str | None,
    score: str | None,
    **options: Any,
) -> None:
    """Run configs x values x seeds, and report. Run again, it does only what is missing.

    A CONFIG is as for `run`, or a study. A sweep's own folder, alone, stands for its variants: with
    --seeds, that adds to them. Exits with status 1 if any run failed.
    """
    _set_up_for_workers()
    from nichekit_plugins.studies import actions

    if evaluations is not None:
        bindings += (f"run.evaluations={evaluations}",)
    if generations is not None:
        bindings += (f"run.generations={generations}",)
    sys.exit(actions.sweep(bindings=bindings, choice=_choice(baseline, score), **options))


@click.command()
@click.argument("rules", metavar="RULE...", nargs=-1, required=True)
@click.option(
    "-b",
    "--binding",
    "bindings",
    metavar="name.parameter=VALUE",
    multiple=True,
    help="A setting of a rule.",
)
@click.option("--seeds", type=click.IntRange(1), default=18, help="On each task. By default 18.")
@click.option("--full", is_flag=True, help="Use the DNS paper's sizes. That takes hours.")
@click.option("--out", type=PATH, help="A new folder, or a bench to go on with.")
@_workers
@_scheduler
def bench(**options: Any) -> None:
    """Judge competitions against DNS and other rivals, on a fixed suite of eight tasks.

    A RULE is a competition's name, a Python or gin file, or the folder of `meta-train`. Run again
    with the same --out, it does only what is missing. Exits with status 1 if any run failed.
    """
    _set_up_for_workers()
    from nichekit_plugins.studies import actions

    sys.exit(actions.bench(**options))


@click.command()
@click.argument("folder", metavar="DIR", type=PATH)
@click.argument("others", metavar="[DIR]...", nargs=-1, type=PATH)
@click.option("--out", type=PATH, help="Compare the runs in the DIRs, in this folder.")
@_rows
@_baseline
@_score
def report(
    folder: Path,
    others: tuple[Path, ...],
    out: Path | None,
    row_files: tuple[Path, ...],
    baseline: str | None,
    score: str | None,
) -> None:
    """Write the pages of a run or a sweep again, or compare any runs and sweeps."""
    if others and not out:
        raise UserError("A comparison needs a folder of its own: --out DIR.")
    if out and row_files:
        raise UserError("--rows adds runs to one sweep, and cannot go with --out.")
    commands.set_up_process()
    from nichekit_plugins.studies import actions

    if out:
        actions.compare([folder, *others], out, _choice(baseline, score))
    else:
        actions.write_report(folder, row_files, _choice(baseline, score))


@click.command()
@click.argument("folder", metavar="DIR", type=PATH)
@click.option(
    "--samples", type=click.IntRange(1), default=16, help="Of each survivor. By default 16."
)
def reevaluate(folder: Path, samples: int) -> None:
    """Evaluate the survivors of a run or a sweep afresh, and store the corrected scores."""
    commands.set_up_process()
    from nichekit_plugins.studies import actions

    actions.reevaluate(folder, samples)


def _set_up_for_workers() -> None:
    # Planning must not take the GPU's memory from the workers.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    commands.set_up_process()


def _choice(baseline: str | None, score: str | None) -> Any:
    from nichekit_plugins.studies.across_tasks.of_sweep import Choice

    if score is not None and baseline is None:
        raise UserError("--score goes with --baseline.")
    return None if baseline is None else Choice(baseline, score)
