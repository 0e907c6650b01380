"""Takes a meta-training to its last generation, keeping its folder up to date."""

import math
import time
from collections.abc import Sequence
from pathlib import Path

import jax
import numpy as np

from nichekit import UserError, devices
from nichekit.lab import checkpoint, runner, storage
from nichekit.lab.folder import Folder, format_rows
from nichekit.registry import Registry
from nichekit.types import Row, Tree
from nichekit_plugins.learned.training import imitation, page, search, settings
from nichekit_plugins.learned.training.genomes import Genome
from nichekit_plugins.learned.training.settings import Meta

COMMAND = "meta-train"


def start(
    configs: Sequence[str], bindings: Sequence[str], out: Path | None, progress: runner.Progress
) -> str:
    """A new training. Returns what to tell the user."""
    registry = Registry()
    meta, genome, saved = settings.read(configs, bindings, registry)
    saved.warn_of_unused()
    folder = Folder(out or runner.free_name(f"meta-{meta.competition.name}-seed{meta.seed}"))
    folder.require_free()
    if genome.file_name in saved.files:  # it would be written over
        saved = saved.with_renamed(genome.file_name, f"start-{genome.file_name}")
    strategy, mesh = search.Search(meta, genome), devices.make_mesh(meta.devices)
    folder.create(saved, registry, command=COMMAND, devices=mesh.size if mesh else 1, scores=[])
    with folder.locked():
        return _work(meta, genome, strategy, folder, saved.config, progress)


def resume(path: Path, bindings: Sequence[str], progress: runner.Progress) -> str:
    folder = Folder(path)
    if folder.read_record().get("command") != COMMAND:
        raise UserError(f"{path} holds a run. Continue it with `nichekit resume`.")
    with folder.locked():
        meta, genome, saved = settings.read([str(folder.config)], bindings, Registry())
        return _work(meta, genome, search.Search(meta, genome), folder, saved.config, progress)


def _work(
    meta: Meta,
    genome: Genome,
    strategy: search.Search,
    folder: Folder,
    config: str,
    progress: runner.Progress,
) -> str:
    restored = checkpoint.restore(folder, strategy.shapes)
    if restored and (done := len(restored[1]) - 1) > meta.generations:
        raise UserError(
            f"{folder.path} has done {done} generations. --generations is the new total."
        )
    storage.write_text(folder.config, config)
    spent = runner.stopwatch(folder)

    def save(status: str) -> None:
        checkpoint.save(folder, len(rows) - 1, standing, rows)
        genome.save(folder.path / genome.file_name, standing.best, config)
        folder.update_record(status=status, generation=len(rows) - 1, error=None, **spent())
        page.write(folder, meta, rows)

    progress(len(restored[1]) - 1 if restored else -1, meta.generations, None)
    with runner.marked_if_failed(folder):
        rows: list[Row]
        standing, rows = restored or (strategy.begin(_warm_start(meta, genome, folder)), [])
        storage.write_text(folder.metrics, format_rows(rows))
        saved_at = -math.inf
        with runner.deferred_signals() as signals:
            for generation in range(len(rows), meta.generations + 1):
                training = validation = math.nan
                if generation:
                    standing, training = strategy.step(standing, generation)
                if generation % meta.validate_every == 0:
                    standing, validation = strategy.validate(standing)
                if not np.isfinite(training if generation else validation):
                    raise UserError(f"'{meta.competition.name}' gives NaN scores, or nobody lives.")
                values = {"best_validation": standing.best_validation, "training": training}
                row = {
                    name: float(f"{v:.7g}")
                    for name, v in (values | {"validation": validation}).items()
                }
                rows.append({"generation": generation, **row})
                folder.append_row(rows[-1], first=len(rows) == 1)
                progress(generation, meta.generations, rows[-1])
                if signals:
                    save("interrupted")
                    raise runner.Interrupted(folder.path, signals[0])
                if time.monotonic() - saved_at >= meta.checkpoint_seconds:
                    save("running")
                    saved_at = time.monotonic()
            # A longer training would not validate here, so this score stays out of the checkpoint.
            save("finished")
        if meta.generations % meta.validate_every:
            standing = strategy.validate(standing)[0]
            genome.save(folder.path / genome.file_name, standing.best, config)
    lines = [
        f"Validation: {rows[0]['validation']:.4g} at first, {standing.best_validation:.4g} at best."
    ]
    if (share := folder.read_record().get("agreement")) is not None:
        lines.insert(0, f"Imitation: {share:.1%} of the teacher's survivors, on validation tasks.")
    return "\n".join([*lines, f"Wrote {folder.path / genome.file_name} and {folder.report}"])


def _warm_start(meta: Meta, genome: Genome, folder: Folder) -> Tree:
    if not meta.teacher:
        return genome.start
    tasks, count = [*meta.tasks, *meta.validation_tasks], len(meta.tasks)
    fitting, *keys = jax.random.split(search.key_for(meta, search.IMITATE), len(tasks) + 1)
    data = [imitation.collect(meta, task, key) for task, key in zip(tasks, keys, strict=True)]
    weights = imitation.fit(meta.competition, data[:count], meta.imitation_steps, fitting)
    fitted = meta.competition.with_weights(weights)
    share = imitation.agreement(fitted, data[count:], meta.population_size)
    folder.update_record(agreement=share if math.isfinite(share) else None)
    return weights
