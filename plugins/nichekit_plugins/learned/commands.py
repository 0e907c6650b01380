"""`nichekit meta-train` and `nichekit rewards`."""

import dataclasses
from pathlib import Path

import click

from nichekit import UserError
from nichekit.cli import options, process


@click.command()
@click.argument("configs", metavar="CONFIG...", nargs=-1)
@options.bindings
@click.option("--seed", type=int, help="Short for -b meta.seed=...")
@click.option("--generations", type=int, help="Short for -b meta.generations=...")
@click.option(
    "--out", type=options.PATH, help="A new or empty folder. By default, one under runs/."
)
@click.option("--resume", metavar="DIR", type=options.PATH, help="Go on in this folder.")
def meta_train(
    configs: tuple[str, ...],
    bindings: tuple[str, ...],
    seed: int | None,
    generations: int | None,
    out: Path | None,
    resume: Path | None,
) -> None:
    """Train a learned competition, or tune a hand-written one. Start from the config meta_qd."""
    process.set_up_jax()
    from nichekit.cli import progress
    from nichekit_plugins.learned.training import trainer

    if resume and (configs or bindings or out or seed is not None):
        raise UserError("--resume takes its settings from the folder, except --generations.")
    if not (resume or configs):
        raise UserError("Name a config, such as meta_qd.")
    flags = {"seed": seed, "generations": generations}
    bindings += tuple(f"meta.{name}={value}" for name, value in flags.items() if value is not None)
    with progress.display() as show:
        if resume:
            summary = trainer.resume(resume, bindings, show)
        else:
            summary = trainer.start(configs, bindings, out, show)
    click.echo(summary)


@click.command()
@click.argument("folder", metavar="DIR", type=options.PATH)
@click.argument("configs", metavar="[CONFIG]...", nargs=-1)
@options.bindings
@click.option("--fitness", type=float, multiple=True, help="A newcomer's fitness, for one panel.")
@click.option("--out", type=options.PATH, help="By default DIR/rewards-COMPETITION.png.")
def rewards(
    folder: Path,
    configs: tuple[str, ...],
    bindings: tuple[str, ...],
    fitness: tuple[float, ...],
    out: Path | None,
) -> None:
    """Plot the score that a newcomer would get in a finished run's population.

    The competition is the run's own, unless a CONFIG chooses another.
    """
    process.set_up_jax()
    from nichekit.lab import experiment, result
    from nichekit.lab.folder import Folder
    from nichekit.registry import Registry
    from nichekit_plugins.learned.rewards import plot_rewards

    outcome, built = result.open_run(Folder(folder))
    if configs or bindings:
        given = [str(Folder(folder).config), *configs]
        built = experiment.build(given, ["run.devices = 1", *bindings], Registry(), warn=False)
        typed = tuple(s for s in built.saved.unused if not s.where.startswith(given[0]))
        dataclasses.replace(built.saved, unused=typed).warn_of_unused()
    population, competition = outcome.population, built.loop.competition
    if not len(population.fitness):
        raise UserError("Nobody survived this run.")
    out = out or folder / f"rewards-{competition.name}.png"
    plain = population.encoded is None
    plot_rewards(
        competition,
        population.fitness,
        population.descriptors if population.encoded is None else population.encoded,
        fitness or None,
        out,
        bounds=outcome.task.bounds if plain else None,
        hints=outcome.task.hints if plain else None,
        population_size=built.loop.population_size,
        seed=built.schedule.seed,
    )
    click.echo(f"Wrote {out}")
