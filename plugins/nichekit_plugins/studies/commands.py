"""Defines `nichekit sweep`, `report` and `reevaluate`. actions.py does their work.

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
from nichekit_plugins.choosing.commands import select

_rows = click.option(
    "--rows",
    "row_files",
    metavar="FILE",
    type=PATH,
    multiple=True,
    help="Take finished runs from another sweep's rows.jsonl.",
)


@nichekit.hookimpl
def nichekit_commands() -> dict[str, click.Command]:
    return {"sweep": sweep, "report": report, "reevaluate": reevaluate, "select": select}


@click.command()
@commands.config_options
@click.option("--each", metavar="A,B", multiple=True, help="Configs to try one after the other.")
@click.option("--vary", metavar="name.parameter=V1,V2", multiple=True, help="Values to try.")
@click.option("--seeds", type=int, help="How many seeds of each variant. By default 10.")
@click.option("--generations", type=int, help="Short for -b run.generations=...")
@click.option("--evaluations", type=int, help="Short for -b run.evaluations=...")
@click.option("--out", type=PATH, help="A new folder, or a sweep to go on with.")
@click.option("--workers", type=click.IntRange(1), help="Local processes. By default one a core.")
@click.option("--scheduler", metavar="ADDRESS", help="Run on this Dask cluster.")
@click.option("--index", type=int, help="Run only this job, from 0, as in a Slurm or PBS array.")
@click.option("--list", "only_list", is_flag=True, help="Number the jobs and run nothing.")
@_rows
def sweep(
    bindings: tuple[str, ...], generations: int | None, evaluations: int | None, **choices: Any
) -> None:
    """Run configs x values x seeds, and report. Run again, it does only what is missing.

    A CONFIG is as for `run`, or a study. A sweep's own folder, alone, stands for its variants: with
    --seeds, that adds to them. Exits with status 1 if any run failed.
    """
    # Planning must not take the GPU's memory from the workers.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    commands.set_up_process()
    from nichekit_plugins.studies import actions

    if evaluations is not None:
        bindings += (f"run.evaluations={evaluations}",)
    if generations is not None:
        bindings += (f"run.generations={generations}",)
    sys.exit(actions.sweep(bindings=bindings, **choices))


@click.command()
@click.argument("folder", metavar="DIR", type=PATH)
@click.argument("others", metavar="[DIR]...", nargs=-1, type=PATH)
@click.option("--out", type=PATH, help="Compare the runs in the DIRs, in this folder.")
@_rows
def report(
    folder: Path, others: tuple[Path, ...], out: Path | None, row_files: tuple[Path, ...]
) -> None:
    """Write the pages of a run or a sweep again, or compare any runs and sweeps."""
    if others and not out:
        raise UserError("A comparison needs a folder of its own: --out DIR.")
    if out and row_files:
        raise UserError("--rows adds runs to one sweep, and cannot go with --out.")
    commands.set_up_process()
    from nichekit_plugins.studies import actions

    if out:
        actions.compare([folder, *others], out)
    else:
        actions.write_report(folder, row_files)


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
