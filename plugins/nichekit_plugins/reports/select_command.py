"""Defines `nichekit select`. This module imports no JAX, so `nichekit --help` lists it at once."""

from pathlib import Path

import click

import nichekit
from nichekit import UserError, commands


@click.command()
@click.argument("folder", metavar="DIR", type=commands.PATH)
@click.option("--count", type=click.IntRange(1), default=10, help="How many. By default 10.")
@click.option("--out", type=commands.PATH, help="The CSV file. By default DIR/selected.csv.")
def select(folder: Path, count: int, out: Path | None) -> None:
    """Write a few of a run's best, unlike each other, to a CSV file."""
    commands.set_up_process()
    from nichekit_plugins.reports import listing

    if out and out.suffix.lower() != ".csv":
        raise UserError(f"--out must end in .csv, unlike {out}.")
    if out and out.resolve() == (folder / "metrics.csv").resolve():
        raise UserError(f"{out} is the run's log. Give another --out.")
    chosen, path = nichekit.load(folder).select(count), out or folder / "selected.csv"
    listing.write(path, listing.rows_in_full(chosen))
    click.echo(f"Wrote {path}")
