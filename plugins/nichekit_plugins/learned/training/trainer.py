"""Starts or resumes a meta-training, and takes it to its last generation."""

import math
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import jax

from nichekit import UserError, files, kit, require
from nichekit.commands import Journal
from nichekit.kit import Row, Tree
from nichekit_plugins.learned.training import imitation, report, search, settings
from nichekit_plugins.learned.training.genomes import Genome
from nichekit_plugins.learned.training.settings import Meta
from nichekit_plugins.studies.trainings import METHOD

COMMAND = "meta-train"
_CONFIG = "config.gin"


def start(
    configs: Sequence[str], bindings: Sequence[str], out: Path | None, count: int | None
) -> str:
    """Runs a new training, or `count` of them with seeds in a row. Returns the text to show."""
    meta, genome, snapshot = _read_new(configs, bindings)
    if count is not None and meta.validation_seed is None:
        meta, genome, snapshot = _read_new(
            configs, [*bindings, f"meta.validation_seed={meta.seed}"]
        )
    snapshot.warn_of_unused()
    strategy, mesh = search.Search(meta, genome), kit.make_mesh(meta.devices)
    stem = f"meta-{meta.competition.name}-seed{meta.seed}"
    facts = {"command": COMMAND, "devices": mesh.size if mesh else 1}
    if count is None:
        with Journal.create(out, stem, snapshot, **facts) as journal:
            return _train(meta, genome, strategy, journal, snapshot.config)
    require.integer("--seeds", count, most=min(1000, 2**32 - meta.seed))
    seeds = list(range(meta.seed, meta.seed + count))
    with Journal.create(out, stem, snapshot, **facts, seeds=seeds) as journal:
        return _train_each(journal, strategy)


def resume(path: Path, bindings: Sequence[str]) -> str:
    """Continues the training or trainings in the folder `path`. Returns the text to show."""
    with Journal(path) as journal:
        if journal.note().get("command") != COMMAND:
            raise UserError(f"{path} holds a run. Continue it with `nichekit resume`.")
        meta, genome, snapshot = settings.read([str(path / _CONFIG)], bindings)
        strategy = search.Search(meta, genome)
        if "seeds" in journal.note():
            done = max((_generations_done(seed) for seed in path.glob("seed-*")), default=0)
            if done > meta.generations:
                raise UserError(
                    f"{path} has done {done} generations. --generations is the new total."
                )
            files.write_text(path / _CONFIG, snapshot.config)  # it has the new length
            return _train_each(journal, strategy)
        return _train(meta, genome, strategy, journal, snapshot.config)


def _generations_done(path: Path) -> int:
    return Journal(path).note()["generation"] if (path / "run.json").exists() else 0


def _read_new(configs: Sequence[str], bindings: Sequence[str]) -> tuple[Meta, Genome, Any]:
    meta, genome, snapshot = settings.read(configs, bindings)
    for name in (genome.file_name, METHOD):
        if name in snapshot.files:  # it would be written over
            snapshot = snapshot.with_renamed(name, f"start-{name}")
    return meta, genome, snapshot


def _train_each(group: Journal, strategy: search.Search) -> str:
    """Trains with each of the group's seeds, in a folder within its own, on one validation set."""
    assert group.path
    record, lines, journals = group.note(status="running"), [], {}
    for seed in record["seeds"]:
        meta, genome, snapshot = settings.read([str(group.path / _CONFIG)], [f"meta.seed={seed}"])
        if not ((path := group.path / f"seed-{seed}") / "run.json").exists():
            Journal.create(path, "", snapshot, command=COMMAND, devices=record["devices"])
        with Journal(path) as journal:
            try:
                text = _train(meta, genome, strategy, journal, snapshot.config)
            except KeyboardInterrupt as stop:
                stop.folder = group.path  # type: ignore[attr-defined]  # which is the one to resume
                raise
        lines += [f"Seed {seed}. {line}" for line in text.splitlines()[:-1]]
        journals[seed] = journal
    report.write_for_group(group, journals, meta, status="finished", generation=meta.generations)
    return "\n".join([*lines, f"Wrote {group.path / 'report.html'}"])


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
                state, training = strategy.step(state, generation, meta.seed)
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
        journal.note(best_validation=float(state.best_validation))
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
