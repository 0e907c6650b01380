"""The sub-commands. Each imports what it needs, so that `--help` does not wait for JAX."""

import os
import sys
from pathlib import Path
from typing import Any

import click

from nichekit.cli import options, process
from nichekit.engine.errors import UserError, in_a_command, suggest
from nichekit.machine import shell

_distributed = click.option(
    "--distributed",
    metavar="ADDRESS,COUNT,INDEX",
    help="Be process INDEX of COUNT that share one run. Under Slurm or MPI, say 'auto'.",
    callback=lambda context, _, value: context.meta.setdefault("distributed", value),
)


class _Commands(click.Group):
    """Adds the plugins' commands, and ends a user's mistake with a message and status 2."""

    def get_command(self, context: click.Context, name: str) -> click.Command | None:
        if command := super().get_command(context, name):
            return command
        from nichekit.hooks.registry import Registry

        extra = Registry().commands
        if name not in extra:
            hint = suggest(name, [*self.commands, *extra])
            raise UserError(f"There is no command named '{name}'. {hint}")
        process.set_up_jax()
        return extra[name]

    def invoke(self, context: click.Context) -> Any:
        try:
            with in_a_command(), process.warnings_on_stderr(), process.no_screen():
                return super().invoke(context)
        except UserError as error:
            if os.environ.get("NICHEKIT_TRACEBACK"):
                raise
            click.echo(f"Error: {error}", err=True)
            sys.exit(2)
        except KeyboardInterrupt as stop:
            if folder := getattr(stop, "folder", None):
                shared = context.meta.get("distributed") or ""
                words = [
                    "nichekit",
                    "resume",
                    str(folder),
                    *["--distributed", shared] * bool(shared),
                ]
                click.echo(f"Stopped and saved. To go on: {shell.command_line(words)}", err=True)
            sys.exit(128 + getattr(stop, "signal_number", 2))


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="nichekit")
def main() -> None:
    """Quality-Diversity experiments. Start with: nichekit run maze dns

    Plugins add commands, such as export, meta-train and rewards. `nichekit plugins` lists them.
    """


@main.command()
@options.run_options("run", required=True)
@_distributed
def run(
    configs: tuple[str, ...], bindings: tuple[str, ...], out: Path | None, distributed: str | None
) -> None:
    """Run one experiment and write its folder.

    A CONFIG is a name from `nichekit plugins`, a gin file or a Python file with a plugin.
    Later ones override earlier ones.
    """
    process.set_up_jax(distributed)
    from nichekit.config import experiment
    from nichekit.hooks.registry import Registry
    from nichekit.runs.driver import Driver

    bindings += ("run.devices='all'",) if distributed else ()
    if folder := Driver(experiment.build(configs, bindings, Registry())).start(out, shown=True):
        click.echo(f"Wrote {folder / 'report.html'}")


@main.command()
@click.argument("folder", metavar="DIR", type=options.PATH)
@click.option("--generations", type=int, help="The new total, to extend the run.")
@_distributed
def resume(folder: Path, generations: int | None, distributed: str | None) -> None:
    """Continue a run from its last checkpoint."""
    process.set_up_jax(distributed)
    from nichekit.config import experiment
    from nichekit.hooks.registry import Registry
    from nichekit.runs.driver import Driver
    from nichekit.store.folder import Folder

    total = [] if generations is None else [str(generations)]
    if maker := Folder(folder).read_record().get("command"):  # a plugin's command made the folder
        main([maker, "--resume", str(folder), *(f"--generations={n}" for n in total)])
    bindings = [f"run.generations = {n}" for n in total]
    built = experiment.build([str(Folder(folder).config)], bindings, Registry())
    if Driver(built).resume(folder, shown=True):
        click.echo(f"Wrote {folder / 'report.html'}")


_rows = click.option(
    "--rows",
    "row_files",
    metavar="FILE",
    type=options.PATH,
    multiple=True,
    help="Take finished runs from another sweep's rows.jsonl.",
)


@main.command()
@options.config_options
@click.option("--each", metavar="A,B", multiple=True, help="Configs to try one after the other.")
@click.option("--vary", metavar="name.parameter=V1,V2", multiple=True, help="Values to try.")
@click.option("--seeds", type=int, help="How many seeds of each variant. By default 10.")
@click.option("--generations", type=int, help="Short for -b run.generations=...")
@click.option("--out", type=options.PATH, help="A new folder, or a sweep to go on with.")
@click.option("--workers", type=click.IntRange(1), help="Local processes. By default one a core.")
@click.option("--scheduler", metavar="ADDRESS", help="Run on this Dask cluster.")
@click.option("--index", type=int, help="Run only this job, from 0, as in a Slurm or PBS array.")
@click.option("--list", "only_list", is_flag=True, help="Number the jobs and run nothing.")
@_rows
def sweep(bindings: tuple[str, ...], generations: int | None, **choices: Any) -> None:
    """Run configs x values x seeds, and report. Run again, it does only what is missing.

    A CONFIG is as for `run`, or a study. Exits with status 1 if any run failed.
    """
    # Planning must not take the GPU's memory from the workers.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    process.set_up_jax()
    from nichekit.cli import studies

    bindings += () if generations is None else (f"run.generations={generations}",)
    sys.exit(studies.sweep(bindings=bindings, **choices))


@main.command()
@click.argument("folder", metavar="DIR", type=options.PATH)
@click.argument("others", metavar="[DIR]...", nargs=-1, type=options.PATH)
@click.option("--out", type=options.PATH, help="Compare the runs in the DIRs, in this folder.")
@_rows
def report(
    folder: Path, others: tuple[Path, ...], out: Path | None, row_files: tuple[Path, ...]
) -> None:
    """Write the pages of a run or a sweep again, or compare any runs and sweeps."""
    if others and not out:
        raise UserError("A comparison needs a folder of its own: --out DIR.")
    if out and row_files:
        raise UserError("--rows adds runs to one sweep, and cannot go with --out.")
    process.set_up_jax()
    from nichekit.cli import studies

    if out:
        return studies.compare([folder, *others], out)
    return studies.report(folder, row_files)


@main.command()
@click.argument("folder", metavar="DIR", type=options.PATH)
@click.option(
    "--samples", type=click.IntRange(1), default=16, help="Of each survivor. By default 16."
)
def reevaluate(folder: Path, samples: int) -> None:
    """Evaluate the survivors of a run or a sweep afresh, and store the corrected scores."""
    process.set_up_jax()
    from nichekit.cli import studies

    studies.reevaluate(folder, samples)


@main.command()
@click.argument("files", metavar="[FILE.py]...", nargs=-1, type=options.PATH)
def plugins(files: tuple[Path, ...]) -> None:
    """List every component and config, with parameters and defaults."""
    from nichekit.cli import listing
    from nichekit.hooks.registry import Registry

    registry = Registry()
    for file in files:
        registry.add_file(file)
    click.echo(listing.describe(registry))


@main.command()
@click.argument("competition")
@options.bindings
def check(competition: str, bindings: tuple[str, ...]) -> None:
    """Test that a competition keeps the contract. Exits with status 1 if not.

    COMPETITION is a registered name, a config that chooses one, or a Python file.
    """
    from nichekit.config import experiment
    from nichekit.hooks import conformance
    from nichekit.hooks.registry import Registry

    failed = False
    for built in experiment.competitions(competition, bindings, Registry()):
        click.echo(built.name)
        told: set[str] = set()
        for name, fault in conformance.find_faults(built).items():
            click.echo(f"  {'FAIL' if fault else 'ok':4}  {name.replace('_', ' ')}")
            if fault:
                click.echo(f"        {'See above.' if fault in told else fault}")
                told.add(fault)
        if not told:
            weakness = conformance.find_weakness(built)
            click.echo(f"  {'warn' if weakness else 'ok':4}  spreads on a plateau")
            click.echo(f"        Warning: {weakness}\n" if weakness else "", nl=False)
        failed |= bool(told)
    sys.exit(int(failed))


@main.command()
@click.argument("folder", metavar="DIR", type=options.PATH)
@click.option("--descriptor", metavar="X,Y,...", help="Play the nearest to this, not the best.")
@click.option("--id", "number", type=int, help="Play the one with this id, as in explore.html.")
def replay(folder: Path, descriptor: str | None, number: int | None) -> None:
    """Play one individual of a run, and save the episode in its folder."""
    process.set_up_jax()
    from nichekit.runs.replay import replay

    click.echo(replay(folder, descriptor, number))
