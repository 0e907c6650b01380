"""The sub-commands. Each imports what it needs, so that `--help` does not wait for JAX."""

import os
import sys
from pathlib import Path
from typing import Any

import click

from nichekit.cli import options, process
from nichekit.engine.errors import UserError, in_a_command, suggest
from nichekit.hooks import discovery
from nichekit.machine import shell

_distributed = click.option(
    "--distributed",
    metavar="ADDRESS,COUNT,INDEX",
    help="Be process INDEX of COUNT that share one run. Under Slurm or MPI, say 'auto'.",
    callback=lambda context, _, value: context.meta.setdefault("distributed", value),
)


class _Commands(click.Group):
    """Adds the plugins' commands, and ends a user's mistake with a message and status 2."""

    def list_commands(self, context: click.Context) -> list[str]:
        return sorted({*self.commands, *discovery.light_commands()})

    def get_command(self, context: click.Context, name: str) -> click.Command | None:
        if command := super().get_command(context, name) or discovery.light_commands().get(name):
            return command
        from nichekit.hooks.registry import Registry

        from_plugins = Registry().commands
        if name not in from_plugins:
            hint = suggest(name, [*self.commands, *from_plugins])
            raise UserError(f"There is no command named '{name}'. {hint}")
        process.set_up_jax()
        return from_plugins[name]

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
                words = ["nichekit", "resume", str(folder)]
                if distributed := context.meta.get("distributed"):
                    words += ["--distributed", distributed]
                click.echo(f"Stopped and saved. To go on: {shell.command_line(words)}", err=True)
            sys.exit(128 + getattr(stop, "signal_number", 2))


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="nichekit")
def main() -> None:
    """Quality-Diversity experiments. Start with: nichekit run maze dns

    Plugins add more commands, such as export and meta-train. `nichekit plugins` lists them.
    """


@main.command()
@options.run_options("run", required=True)
@click.option("--evaluations", type=int, help="The most that it may make. The sizes follow.")
@_distributed
def run(
    configs: tuple[str, ...],
    bindings: tuple[str, ...],
    out: Path | None,
    evaluations: int | None,
    distributed: str | None,
) -> None:
    """Run one experiment and write its folder.

    A CONFIG is a name from `nichekit plugins`, a gin file or a Python file with a plugin.
    Later ones override earlier ones.
    """
    process.set_up_jax(distributed)
    from nichekit.config.spec import RunSpec
    from nichekit.runs.driver import Driver

    spec = RunSpec.from_command(configs, [*bindings, *_budget(evaluations)])
    experiment = (spec.override("run.devices='all'") if distributed else spec).build()
    experiment.saved.warn_of_unused()
    driver = Driver(experiment)
    _say_what_was_written(driver.start(out, shown=True), driver.outputs)


@main.command()
@click.argument("folder", metavar="DIR", type=options.PATH)
@click.option("--generations", type=int, help="The new total, to extend the run.")
@click.option("--evaluations", type=int, help="The new budget, to extend the run.")
@_distributed
def resume(
    folder: Path, generations: int | None, evaluations: int | None, distributed: str | None
) -> None:
    """Continue a run from its last checkpoint."""
    process.set_up_jax(distributed)
    from nichekit.config.spec import RunSpec
    from nichekit.runs.driver import Driver
    from nichekit.store.folder import RunFolder

    total = [] if generations is None else [str(generations)]
    if maker := RunFolder(folder).read_record().get("command"):  # a plugin's command made it
        flags = [f"--generations={n}" for n in total]
        if evaluations is not None:
            flags.append(f"--evaluations={evaluations}")
        main([maker, "--resume", str(folder), *flags])
    lengths = [*_budget(evaluations), *(f"run.generations = {n}" for n in total)]
    spec = RunSpec.from_folder(folder).override(*lengths)
    experiment = spec.build()
    experiment.saved.warn_of_unused()
    driver = Driver(experiment)
    _say_what_was_written(driver.resume(folder, shown=True), driver.outputs)


def _budget(evaluations: int | None) -> list[str]:
    return [] if evaluations is None else [f"run.evaluations = {evaluations}"]


def _say_what_was_written(folder: Path | None, outputs: list[Path]) -> None:
    """Of several processes that share a run, only the first has a folder."""
    if folder:
        for path in outputs or [folder]:
            click.echo(f"Wrote {path}")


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
    from nichekit.config.subcommands import competitions_to_check
    from nichekit.hooks import conformance

    failed = False
    for built in competitions_to_check(competition, bindings):
        click.echo(built.name)
        faults: set[str] = set()
        for name, fault in conformance.find_faults(built).items():
            click.echo(f"  {'FAIL' if fault else 'ok':4}  {name.replace('_', ' ')}")
            if fault:
                click.echo(f"        {'See above.' if fault in faults else fault}")
                faults.add(fault)
        if not faults:
            weakness = conformance.find_weakness(built)
            click.echo(f"  {'warn' if weakness else 'ok':4}  spreads on a plateau")
            if weakness:
                click.echo(f"        Warning: {weakness}")
        failed |= bool(faults)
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
