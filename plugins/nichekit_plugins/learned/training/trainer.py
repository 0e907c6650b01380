"""Takes a meta-training to its last generation."""

import math
from collections.abc import Iterator, Sequence
from pathlib import Path

import jax

from nichekit import UserError, kit
from nichekit.commands import Journal
from nichekit.kit import Row, Tree
from nichekit_plugins.learned.training import imitation, page, search, settings
from nichekit_plugins.learned.training.genomes import Genome
from nichekit_plugins.learned.training.settings import Meta

COMMAND = "meta-train"


def start(configs: Sequence[str], bindings: Sequence[str], out: Path | None) -> str:
    """A new training. Returns what to tell the user."""
    meta, genome, saved = settings.read(configs, bindings)
    saved.warn_of_unused()
    if genome.file_name in saved.files:  # it would be written over
        saved = saved.with_renamed(genome.file_name, f"start-{genome.file_name}")
    strategy, mesh = search.Search(meta, genome), kit.make_mesh(meta.devices)
    stem = f"meta-{meta.competition.name}-seed{meta.seed}"
    with Journal.create(
        out, stem, saved, command=COMMAND, devices=mesh.size if mesh else 1
    ) as journal:
        return _work(meta, genome, strategy, journal, saved.config)


def resume(path: Path, bindings: Sequence[str]) -> str:
    with Journal(path) as journal:
        if journal.note().get("command") != COMMAND:
            raise UserError(f"{path} holds a run. Continue it with `nichekit resume`.")
        meta, genome, saved = settings.read([str(path / "config.gin")], bindings)
        return _work(meta, genome, search.Search(meta, genome), journal, saved.config)


def _work(
    meta: Meta, genome: Genome, strategy: search.Search, journal: Journal, config: str
) -> str:
    assert journal.path
    restored = journal.restore(strategy.shapes, meta.generations, config)
    outcome = journal.path / genome.file_name

    def generations() -> Iterator[tuple[int, Tree, Row | None]]:
        standing = restored or strategy.begin(_warm_start(meta, genome, journal))
        yield len(journal.rows) - 1, standing, None
        for generation in range(len(journal.rows), meta.generations + 1):
            training = validation = math.nan
            if generation:
                standing, training = strategy.step(standing, generation)
            if generation % meta.validate_every == 0:
                standing, validation = strategy.validate(standing)
            if not math.isfinite(training if generation else validation):
                raise UserError(f"'{meta.competition.name}' gives NaN scores, or nobody lives.")
            values = dict(
                best_validation=standing.best_validation, training=training, validation=validation
            )
            row = {name: float(f"{value:.7g}") for name, value in values.items()}
            yield generation, standing, {"generation": generation, **row}

    def save(standing: search.Standing, **facts: str) -> None:
        genome.save(outcome, standing.best, config)
        page.write(journal, meta, **facts)

    standing = journal.follow(
        generations(), meta.generations, meta.checkpoint_seconds, on_save=save
    )
    if meta.generations % meta.validate_every:
        # A longer training would not validate here, so this score stays out of the checkpoint.
        standing = strategy.validate(standing)[0]
    save(standing, status="finished")
    first, best = journal.rows[0]["validation"], standing.best_validation
    lines = [f"Validation: {first:.4g} at first, {best:.4g} at best."]
    if (share := journal.note().get("agreement")) is not None:
        lines.insert(0, f"Imitation: {share:.1%} of the teacher's survivors, on validation tasks.")
    return "\n".join([*lines, f"Wrote {outcome} and {journal.path / 'report.html'}"])


def _warm_start(meta: Meta, genome: Genome, journal: Journal) -> Tree:
    if not meta.teacher:
        return genome.start
    tasks, count = [*meta.tasks, *meta.validation_tasks], len(meta.tasks)
    fitting, *keys = jax.random.split(search.key_for(meta, search.IMITATE), len(tasks) + 1)
    data = [imitation.collect(meta, task, key) for task, key in zip(tasks, keys, strict=True)]
    weights = imitation.fit(meta.competition, data[:count], meta.imitation_steps, fitting)
    fitted = meta.competition.with_weights(weights)
    share = imitation.agreement(fitted, data[count:], meta.population_size)
    journal.note(agreement=share if math.isfinite(share) else None)
    return weights
