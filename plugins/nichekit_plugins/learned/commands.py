"""The commands `nichekit meta-train` and `nichekit rewards`."""

from pathlib import Path

import click

from nichekit import UserError, commands


@click.command()
@commands.run_options("meta")
@click.option("--seeds", type=int, help="Train this many times, as one method.")
@click.option("--resume", metavar="DIR", type=commands.PATH, help="Go on in this folder.")
def meta_train(
    configs: tuple[str, ...],
    bindings: tuple[str, ...],
    out: Path | None,
    seeds: int | None,
    resume: Path | None,
) -> None:
    """Train a learned competition, or tune a hand-written one. Start from the config meta_qd."""
    from nichekit_plugins.learned.training import trainer

    if resume and (
        configs or out or seeds or not all(b.startswith("meta.generations=") for b in bindings)
    ):
        raise UserError("--resume takes its settings from the folder, except --generations.")
    if not (resume or configs):
        raise UserError("Name a config, such as meta_qd.")
    click.echo(
        trainer.resume(resume, bindings) if resume else trainer.start(configs, bindings, out, seeds)
    )


@click.command()
@click.argument("folder", metavar="DIR", type=commands.PATH)
@commands.config_options
@click.option("--fitness", type=float, multiple=True, help="A newcomer's fitness, for one panel.")
@click.option("--out", type=commands.PATH, help="By default DIR/rewards-COMPETITION.png.")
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
    from nichekit import kit
    from nichekit_plugins.learned.rewards import plot_rewards

    outcome, experiment = commands.reopen(folder, configs, bindings)
    population, competition = outcome.population, experiment.loop.competition
    if not len(population.fitness):
        raise UserError("Nobody survived this run.")
    out = out or folder / f"rewards-{competition.name}.png"
    unencoded = population.encoded is None
    extras = {name: x for name, x in population.extras.items() if not kit.holds_objects(x)}
    details = {"extras": extras, "ids": population.ids, "parents": population.parents}
    if not kit.holds_objects(population.genotypes):
        details["genotypes"] = population.genotypes
    plot_rewards(
        competition,
        population.fitness,
        population.descriptors if population.encoded is None else population.encoded,
        fitness or None,
        out,
        bounds=outcome.task.bounds if unencoded else None,
        hints=outcome.task.hints if unencoded else None,
        population_size=experiment.loop.population_size,
        seed=experiment.seed,
        details=details,
    )
    click.echo(f"Wrote {out}")
