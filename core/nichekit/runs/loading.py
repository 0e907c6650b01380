"""Opens a run's folder as a `Result`."""

import contextlib
import functools
import logging
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from nichekit.config.experiment import Experiment
from nichekit.config.snapshot import Snapshot
from nichekit.config.spec import RunSpec
from nichekit.engine.errors import UserError, describe
from nichekit.engine.types import Population, State, Task
from nichekit.files import arrays, objects
from nichekit.files.text import read_text
from nichekit.hooks.registry import Registry
from nichekit.inputs.schema import EvaluationSchema
from nichekit.runs import archive
from nichekit.runs.correction import MetricSetup
from nichekit.runs.result import NAMING_FACTS, Origin, Result, absent_task, columns
from nichekit.store import checkpoint, history, migration, provenance
from nichekit.store.folder import FORMAT, RunFolder, corrected_metrics, parse_rows

_log = logging.getLogger("nichekit")
# The entries of run.json that go into a copy. The last two are those of older formats.
_COPIED_FACTS = (
    *("devices", "choices", *NAMING_FACTS, "scores", "noisy"),
    *("provenance", "objects", "code"),
)


class _Stored(NamedTuple):
    """What a folder holds, as plain arrays by name."""

    record: dict[str, Any]
    population: dict[str, Any]  # the living
    checkpoint: dict[str, Any]  # empty if there is none
    metrics: dict[str, np.ndarray]
    outlines: dict[str, Any]  # of the population's genotypes and extras, from format 4 on

    def as_population(self) -> Population:
        return checkpoint.as_population(self.population, self.outlines)


def load(folder: str | Path, decode: Callable[[Any], Any] | None = None) -> Result:
    """Returns the result of the run in a folder. Any plugin file that was saved there is executed.

    For a run that has stopped early or is still going, it gives the last checkpoint, and says so.
    If the task was a Python object, the result's task has its bounds and offset, but cannot
    evaluate. Genotypes that it encoded are then JSON values, unless you give their `decode`.
    """
    result, _ = _open(RunFolder(Path(folder)))
    return _with_codec(result, objects.Codec(None, decode)) if decode else result


def load_finished(path: Path) -> Result:
    """Loads a run, and refuses one that has not finished. Use it before writing to the folder."""
    record = RunFolder(path).read_record()
    if record["status"] != "finished" and "command" not in record:
        raise _unfinished_error(RunFolder(path), record)
    return load(path)


def reopen(
    path: Path, configs: Sequence[str] = (), bindings: Sequence[str] = ()
) -> tuple[Result, Experiment]:
    """Returns a run's result, and its settings built with these configs and bindings on top.

    The second has the `loop` and the `seed`. If the run's operator, sampling, metrics or observers
    came from Python, the loop has the default operator and none of the others.
    """
    result, experiment = _open(folder := RunFolder(path))
    if experiment and not (configs or bindings):
        return result, experiment
    spec = RunSpec.from_command(configs, ["run.devices = 1", *bindings]).on_top_of(path)
    if not experiment:
        operator = Registry().default("reproduction")
        spec = spec.override(
            task=result.task, reproduction=operator, sampling=None, metrics=[], observers=[]
        )
    experiment = spec.build()
    typed = [s for s in experiment.saved.unused if not s.where.startswith(str(folder.config))]
    replace(experiment.saved, unused=tuple(typed)).warn_of_unused()
    return result, experiment


def read_metrics(folder: RunFolder) -> dict[str, np.ndarray]:
    """The columns of a finished run's log."""
    record, saved = folder.read_record(), columns(checkpoint.newest_rows(folder))
    last = record["generation"]
    if saved and record.get("metrics_behind"):
        return saved
    try:
        # A finished run's last line is whole, even if an editor has dropped its line end.
        metrics = columns(parse_rows(read_text(folder.metrics) + "\n"))
    except (ValueError, AttributeError, TypeError) as error:
        raise UserError(f"{folder.metrics} is damaged ({describe(error)}).") from None
    if "generation" not in metrics:
        raise UserError(f"{folder.metrics} is damaged: it has no 'generation' column.")
    if saved and saved["generation"][-1] == last and not _holds(metrics, saved):
        _log.warning("%s has been cut or changed. The checkpoint's rows are used.", folder.metrics)
        return saved
    if metrics["generation"][-1] != last and record["status"] == "finished":
        raise UserError(f"{folder.metrics} is damaged: it does not end at generation {last}.")
    return metrics


def _holds(metrics: dict[str, np.ndarray], saved: dict[str, np.ndarray]) -> bool:
    """Whether metrics.csv has the saved columns. A spreadsheet may have rounded them a little."""
    return all(
        np.shape(metrics.get(name, ())) == column.shape
        and np.allclose(metrics[name], column, rtol=1e-9, atol=0, equal_nan=True)
        for name, column in saved.items()
    )


def _open(folder: RunFolder) -> tuple[Result, Experiment | None]:
    """Returns the result, and the experiment if the folder holds all that is needed to build it."""
    stored, saved = _read(folder), Snapshot.read(folder.path)
    record, experiment = stored.record, None
    if saved.python_roles:
        result, title = _guess_structure(folder, stored, saved), folder.path.resolve().name
    else:
        experiment = RunSpec.from_folder(folder.path).override("run.devices = 1").build()
        result, title = _fit_to_loop(folder, stored, experiment), experiment.title
        saved = experiment.saved
    facts = {name: record[name] for name in _COPIED_FACTS if name in record}
    saved = replace(saved, packages=frozenset(record.get("versions", ())))
    status = "interrupted" if record["status"] == "running" else record["status"]
    result = replace(
        result,
        _origin=Origin(title, saved, facts, status),
        _yardstick=functools.partial(_metric_setup, folder.path.absolute()),
        _glimpses=history.read(folder, result.generation),
        _archived=result._archived
        if result.state
        else _read_archive(folder, record, result.population),
    )
    return with_correction(result, folder), experiment


def _read_archive(folder: RunFolder, record: dict[str, Any], like: Population) -> Population | None:
    """The archive of a finished run, from the file that outlasts its checkpoints."""
    if "archive_schema" not in record or record["status"] != "finished":
        return None
    named = arrays.read_arrays(folder.archive)
    genotypes = arrays.unflatten(named, {"genotypes": like.genotypes}, True)
    return replace(checkpoint.as_population(named, record["archive_schema"]), **genotypes)


def _read(folder: RunFolder) -> _Stored:
    record = folder.read_record()
    if maker := record.get("command"):
        raise UserError(f"{folder.path} holds no run. `nichekit {maker}` made it, and its report.")
    last: dict[str, Any] = {}
    if record["status"] == "finished":
        living, metrics = arrays.read_arrays(folder.population), read_metrics(folder)
        outlines = record.get("schema", {})
        with contextlib.suppress(UserError):  # a finished run can do without its checkpoints
            last = checkpoint.newest(folder)
    elif checkpoint.exists(folder):
        last = checkpoint.newest(folder, whole=True)
        slots, outlines = checkpoint.population_arrays(last), checkpoint.population_outlines(last)
        living = {name: column[slots["alive"]] for name, column in slots.items()}
        metrics = columns(parse_rows(bytes(last["rows"]).decode()))
        message = "%s is %s. This is its generation %d."
        _log.warning(message, folder.path, record["status"], last["state/generation"])
    else:
        raise _unfinished_error(folder, record, ", and has saved no checkpoint yet")
    repeats = folder.read_settings().get("run.repeats")
    living = migration.population(living, repeats if isinstance(repeats, int) else 1)
    return _Stored(record, living, last, metrics, outlines)


def _fit_to_loop(folder: RunFolder, stored: _Stored, experiment: Experiment) -> Result:
    """Makes the result in the very pytrees that the run's own loop has."""
    loop = experiment.loop
    _restore_schema(loop.task, stored)
    like = jax.eval_shape(loop.init, jax.random.key(0))
    try:
        named = migration.with_added_extras(
            stored.population, loop.task, arrays.by_name(like.population)
        )
        population = arrays.unflatten(named, like.population, any_length=True)
    except UserError as error:
        message = f"{folder.population} does not fit {folder.config}. {error}"
        if stored.record["format"] == FORMAT:
            raise UserError(message) from None
        _log.warning("%s It is loaded as it was stored.", message)  # a task may have been corrected
        return _guess_structure(folder, stored, experiment.saved)
    state = None
    with contextlib.suppress(UserError):
        migrated = stored.checkpoint and migration.checkpoint(stored.checkpoint, loop, like)
        state = arrays.unflatten(migrated, {"state": like})["state"]
    population, state = objects.resolve_refs((population, state))
    return Result(loop.task, population, stored.metrics, state)


def _guess_structure(folder: RunFolder, stored: _Stored, saved: Snapshot) -> Result:
    """Makes the result of a run whose loop came from Python. Pytrees become dicts and tuples."""
    if "task" in saved.python_roles:
        limits = provenance.task_limits(provenance.of_snapshot(saved, stored.record))
        task = absent_task("came from Python", *limits, stored.record)
    else:
        task = RunSpec.from_folder(folder.path).build_settings("task")["task"]
        _restore_schema(task, stored)
    state = None
    if stored.checkpoint:
        stateless: Any = dict.fromkeys(("competition", "reproduction", "encoder", "metrics"), ())
        slots = {"population": checkpoint.population(stored.checkpoint)}
        state = State(**stateless | checkpoint.state_fields(stored.checkpoint) | slots)
    result = Result(task, stored.as_population(), stored.metrics, state)
    table = task.host and task.host.table
    return _with_codec(result, table.codec) if table else result


def _restore_schema(task: Task, stored: _Stored) -> None:
    """Tells a host task its shapes, so that loading calls no function of the user's."""
    if task.host and "descriptors" in stored.population:
        names = stored.record.get("descriptor_names", ())
        task.host.restore_schema(EvaluationSchema.of(stored.as_population(), names))


def with_correction(result: Result, folder: RunFolder) -> Result:
    """Adds the folder's corrected population to the result, if it is of the same generation."""
    record = folder.read_record()
    row = corrected_metrics(record)
    if not row or row["generation"] != result.generation:
        return result
    named = arrays.read_arrays(folder.corrected)
    genotypes = arrays.unflatten(named, {"genotypes": result.population.genotypes}, True)
    corrected = Result(
        result.task,
        replace(
            checkpoint.as_population(named, record["corrected"].get("schema", {})), **genotypes
        ),
        columns([row]),
        _yardstick=result._yardstick,
        _centroids=result.centroids,
        _inherited_names=result._names,
    )
    return replace(result, corrected=corrected)


def _with_codec(result: Result, codec: objects.Codec) -> Result:
    if not isinstance(result.population.genotypes, objects.Objects):
        raise UserError("`decode` is for objects, and this run's genotypes are arrays.")

    def decoded(population: Population) -> Population:
        texts = objects.json_texts(population.genotypes)
        return replace(population, genotypes=objects.from_json_texts(texts, codec))

    kept = result._archived or archive.kept_in(result.state)
    return replace(
        result,
        population=decoded(result.population),
        _archived=kept and decoded(kept),
        corrected=result.corrected and _with_codec(result.corrected, codec),
    )


def _metric_setup(path: Path) -> MetricSetup:
    """Builds a stored run's metrics, without its task or its algorithm."""
    spec = RunSpec.from_folder(path)
    if "metrics" in Snapshot.read(path).python_roles:
        spec = spec.override(metrics=[])
        _log.warning(
            "This run's metrics came from Python, so its folder cannot measure with them. To have "
            "them corrected, give nichekit.run `corrected_samples`, or re-evaluate what it returns."
        )
    return MetricSetup.of(**spec.build_settings("metrics", "seed", "population_size", "batch_size"))


def _unfinished_error(folder: RunFolder, record: dict[str, Any], detail: str = "") -> UserError:
    from_python = Snapshot.read(folder.path).python_roles
    how = "nichekit.run(..., resume=True)" if from_python else "`nichekit resume`"
    if record["status"] == "running":
        how = f"Wait for it, or if it was killed, {how}"
    return UserError(f"{folder.path} is {record['status']}{detail}. {how} will finish it.")
