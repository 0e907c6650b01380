"""Starts or resumes a meta-training, and takes it to its last generation."""

import math
from collections.abc import Iterator, Sequence
from pathlib import Path

import jax

from nichekit import UserError, kit
from nichekit.commands import Journal
from nichekit.kit import Row, Tree
from nichekit_plugins.learned.training import imitation, report, search, settings
from nichekit_plugins.learned.training.genomes import Genome
from nichekit_plugins.learned.training.settings import Meta

COMMAND = "meta-train"


def start(configs: Sequence[str], bindings: Sequence[str], out: Path | None) -> str:
    """Runs a new training. Returns the text to show the user."""
    meta, genome, snapshot = settings.read(configs, bindings)
    snapshot.warn_of_unused()
    if genome.file_name in snapshot.files:  # it would be written over
        snapshot = snapshot.with_renamed(genome.file_name, f"start-{genome.file_name}")
    strategy, mesh = search.Search(meta, genome), kit.make_mesh(meta.devices)
    stem = f"meta-{meta.competition.name}-seed{meta.seed}"
    with Journal.create(
        out, stem, snapshot, command=COMMAND, devices=mesh.size if mesh else 1
    ) as journal:
        return _train(meta, genome, strategy, journal, snapshot.config)


def resume(path: Path, bindings: Sequence[str]) -> str:
    """Continues the training in the folder `path`. Returns the text to show the user."""
    with Journal(path) as journal:
        if journal.note().get("command") != COMMAND:
            raise UserError(f"{path} holds a run. Continue it with `nichekit resume`.")
        meta, genome, snapshot = settings.read([str(path / "config.gin")], bindings)
        return _train(meta, genome, search.Search(meta, genome), journal, snapshot.config)


def _train(
    meta: Meta, genome: Genome, strategy: search.Search, journal: Journal, config: str
) -> str:
    assert journal.path
    restored = journal.restore(strategy.shapes, meta.generations, config)
    result_file = journal.path / genome.file_name

    def generations() -> Iterator[tuple[int, Tree, Row | None]]:
        state = restored or strategy.begin(_warm_start(meta, genome, journal))
        yield len(journal.rows) - 1, state, None
        for generation in range(len(journal.rows), meta.generations + 1):
            training = validation = math.nan
            if generation:
                state, training = strategy.step(state, generation)
            if generation % meta.validate_every == 0:
                state, validation = strategy.validate(state)
            if not math.isfinite(training if generation else validation):
                raise UserError(f"'{meta.competition.name}' gives NaN scores, or nobody lives.")
            values = dict(
                best_validation=state.best_validation, training=training, validation=validation
            )
            row = {name: float(f"{value:.7g}") for name, value in values.items()}
            yield generation, state, {"generation": generation, **row}

    def save(state: search.SearchState, **facts: str) -> None:
        genome.save(result_file, state.best, config)
        report.write(journal, meta, **facts)

    state = journal.follow(generations(), meta.generations, meta.checkpoint_seconds, on_save=save)
    if meta.generations % meta.validate_every:
        # A longer training would not validate here, so this score stays out of the checkpoint.
        state = strategy.validate(state)[0]
    save(state, status="finished")
    first, best = journal.rows[0]["validation"], state.best_validation
    lines = [f"Validation: {first:.4g} at first, {best:.4g} at best."]
    if (share := journal.note().get("agreement")) is not None:
        lines.insert(0, f"Imitation: {share:.1%} of the teacher's survivors, on validation tasks.")
    return "\n".join([*lines, f"Wrote {result_file} and {journal.path / 'report.html'}"])


def _warm_start(meta: Meta, genome: Genome, journal: Journal) -> Tree:
    """The first values to train: the genome's own, or weights fitted to imitate the teacher."""
    if not meta.teacher:
        return genome.start
    tasks, count = [*meta.tasks, *meta.validation_tasks], len(meta.tasks)
    fit_key, *keys = jax.random.split(search.key_for(meta, search.IMITATE), len(tasks) + 1)
    data = [imitation.collect(meta, task, key) for task, key in zip(tasks, keys, strict=True)]
    weights = imitation.fit(meta.competition, data[:count], meta.imitation_steps, fit_key)
    fitted = meta.competition.with_weights(weights)
    share = imitation.agreement(fitted, data[count:], meta.population_size)
    journal.note(agreement=share if math.isfinite(share) else None)
    return weights
