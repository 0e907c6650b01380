"""Writes a result into a run folder, and has the plugins add their outputs to it."""

import logging
from pathlib import Path
from typing import Any

import numpy as np

from nichekit.config.snapshot import Snapshot
from nichekit.engine.errors import UserError, describe
from nichekit.files import arrays, storage, structure
from nichekit.hooks.registry import Registry
from nichekit.inputs.schema import EvaluationSchema
from nichekit.runs import archive
from nichekit.runs.journal import Journal
from nichekit.store import checkpoint, history
from nichekit.store.folder import FORMAT, RunFolder, format_rows

_log = logging.getLogger("nichekit")


def write_new_folder(result: Any, origin: Any, path: Path) -> None:
    """Writes all of a `Result` that has this `Origin` into a new folder."""
    folder, generation = RunFolder(path), result.generation
    columns = {name: values.tolist() for name, values in result.metrics.items()}
    rows = [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
    facts = {**origin.facts, "generation": generation}
    with Journal.create(path, origin.title, origin.saved, **facts) as journal:
        storage.write_text(folder.metrics, format_rows(rows))
        if result.state:
            checkpoint.save(folder, generation, result.state, rows)
        for sample in result.history:
            history.save(folder, sample)
        write_population(result, journal, origin.status)
        write_correction(result, journal)
        if origin.saved.settings.get("run.reports", True):
            write_outputs(result, folder.path)


def write_population(result: Any, journal: Journal, status: str = "finished") -> None:
    """Writes the survivors and any archive, and ends the run. An outdated correction is dropped."""
    assert journal.path
    folder, correction = RunFolder(journal.path), journal.note().get("corrected")
    if correction and correction["metrics"]["generation"] != result.metrics["generation"][-1]:
        journal.note(corrected=None)
        folder.corrected.unlink(missing_ok=True)
    arrays.write_arrays(folder.population, arrays.flatten(result.population))
    if kept := result._archived or archive.kept_in(result.state):
        arrays.write_arrays(folder.archive, arrays.flatten(kept))
        journal.note(archive_schema=_schema_record(kept))
    journal.note(status=status, schema=_schema_record(result.population))


def write_correction(result: Any, journal: Journal) -> None:
    """Writes the result's corrected population and metrics, if it has any."""
    if not (corrected := result.corrected):
        return
    assert journal.path
    arrays.write_arrays(RunFolder(journal.path).corrected, arrays.flatten(corrected.population))
    row = {
        name: values[0].item() if np.isfinite(values[0]) else str(values[0])
        for name, values in corrected.metrics.items()
    }
    samples = int(row["evaluations"]) // len(result.population.alive)
    journal.note(
        format=FORMAT,
        corrected={
            "samples": samples,
            "metrics": row,
            "schema": _schema_record(corrected.population),
        },
    )


def write_outputs(
    result: Any, folder: Path, registry: Registry | None = None, strict: bool = False
) -> list[Path]:
    """Calls each plugin's `nichekit_finish`, and returns the paths that they want shown.

    The plugins are by default the installed ones and the folder's own files. Unless it is `strict`,
    one that fails only draws a warning.
    """
    paths = []
    for finish in (registry or _plugins_of(folder)).each_implementation("nichekit_finish"):
        try:
            for answer in finish(result=result, folder=folder):
                paths += answer if isinstance(answer, list) else [answer]
        except Exception as error:
            (plugin,) = (hook.function for hook in finish.get_hookimpls())  # type: ignore[attr-defined]
            message = f"`nichekit_finish` failed in {plugin.__module__}: {describe(error)}"
            if strict:
                raise UserError(message) from error
            _log.warning("The run is saved, but %s", message)
    return paths


def _schema_record(population: Any) -> dict[str, Any]:
    """What `load` needs to rebuild the population's pytrees from their arrays."""
    genotypes = structure.outline(population.genotypes)
    return EvaluationSchema.of(population).to_record() | {"genotypes": genotypes}


def _plugins_of(folder: Path) -> Registry:
    registry = Registry()
    for name in Snapshot.read(folder).plugin_files:
        registry.add_file(folder / name)
    return registry
