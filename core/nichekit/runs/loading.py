"""Opens a run's folder."""

import contextlib
import dataclasses
import functools
import logging
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

from nichekit.config import experiment, gin_files, gin_scope, snapshot
from nichekit.engine.errors import UserError, describe
from nichekit.engine.types import Population, State, Task
from nichekit.files import arrays, objects
from nichekit.files.text import read_text
from nichekit.hooks.registry import Registry
from nichekit.reports.pages import corrected_row
from nichekit.runs.correction import Yardstick
from nichekit.runs.result import Origin, Result, absent_task, columns
from nichekit.store import checkpoint, history, migration
from nichekit.store.folder import Folder, parse_rows

_log = logging.getLogger("nichekit")
# Stand-ins for what came from Python. Only the task of such a run is ever used.
_STAND_INS: dict[str, Any] = {
    "competition": max,
    "reproduction": max,
    "encoder": None,
    "sampling": None,
    "metrics": [],
    "observers": [],
}


def load(folder: str | Path, decode: Callable[[Any], Any] | None = None) -> Result:
    """The result of a run. Any local plugin file saved in its folder is executed.

    Of a run that has stopped early or is still going, it gives the last checkpoint, and says so.
    If the task was a Python object, the result has its bounds and offset, and cannot evaluate.
    Genotypes that it encoded are then JSON values, unless you give their `decode`.
    """
    result = _open(Folder(Path(folder)))[0]
    return _decoded(result, objects.Codec(None, decode)) if decode else result


def finished(path: Path) -> Result:
    """For a caller that will write to the folder."""
    record = Folder(path).read_record()
    if record["status"] != "finished" and "command" not in record:
        raise _unfinished(Folder(path), record)
    return load(path)


def _unfinished(folder: Folder, record: dict[str, Any], more: str = "") -> UserError:
    how = "nichekit.run(..., resume=True)" if "objects" in record else "`nichekit resume`"
    how = f"Wait for it, or if it was killed, {how}" if record["status"] == "running" else how
    return UserError(f"{folder.path} is {record['status']}{more}. {how} will finish it.")


def _decoded(result: Result, codec: objects.Codec) -> Result:
    if not isinstance(own := result.population.genotypes, objects.Objects):
        raise UserError("`decode` is for objects, and this run's genotypes are arrays.")
    own = objects.of(objects.texts_of(own), codec)
    return dataclasses.replace(
        result,
        population=dataclasses.replace(result.population, genotypes=own),
        corrected=result.corrected and _decoded(result.corrected, codec),
    )


def reopen(
    path: Path, configs: Sequence[str] = (), bindings: Sequence[str] = ()
) -> tuple[Result, experiment.Experiment]:
    """A finished run's result, and its settings with these on top: `.loop` and `.seed`."""
    result, built = _open(Folder(path))
    if configs or bindings or not built:
        given = [str(Folder(path).config), *configs]
        stand_ins = {
            "task": result.task,
            "reproduction": max,
            "metrics": [],
            "observers": [],
            "sampling": None,
        }
        parts = {} if built else stand_ins
        built = experiment.build(
            given, ["run.devices = 1", *bindings], Registry(), warn=False, objects=parts
        )
        typed = tuple(s for s in built.saved.unused if not s.where.startswith(given[0]))
        dataclasses.replace(built.saved, unused=typed).warn_of_unused()
    return result, built


def _open(folder: Folder) -> tuple[Result, experiment.Experiment | None]:
    result, built = _uncorrected(folder)
    record, last = folder.read_record(), result._generation
    result = dataclasses.replace(
        result,
        _yardstick=functools.partial(_yardstick, folder.config.absolute()),
        _glimpses=history.read(folder, last),
    )
    if (row := corrected_row(record)) and row["generation"] == last:
        stored = arrays.read_arrays(folder.corrected)
        genotypes = arrays.unflatten(stored, {"genotypes": result.population.genotypes}, True)
        own = _population(arrays.nested(stored) | genotypes)
        checked = Result(
            result.task,
            own,
            columns([row]),
            _yardstick=result._yardstick,
            _centroids=result.centroids,
        )
        result = dataclasses.replace(result, corrected=checked)
    return result, built


def _yardstick(config: Path, task: Task) -> Yardstick:
    """Metrics that came from Python are not in the folder."""
    parts = _STAND_INS | {"task": task}
    if repr(gin_files.settings(config).get("run.metrics")) != gin_scope.FROM_PYTHON:
        del parts["metrics"]
    else:
        _log.warning(
            "This run's metrics came from Python, so its folder cannot measure with them. To have "
            "them corrected, give nichekit.run `corrected_samples`, or re-evaluate what it returns."
        )
    built = experiment.build(
        [str(config)], ["run.devices = 1"], Registry(), warn=False, objects=parts
    )
    return Yardstick.of(built.loop, built.seed)


def _uncorrected(folder: Folder) -> tuple[Result, experiment.Experiment | None]:
    record = folder.read_record()
    if maker := record.get("command"):
        raise UserError(f"{folder.path} holds no run. `nichekit {maker}` made it, and its report.")
    saved: dict[str, Any] = {}
    if record["status"] == "finished":
        stored, metrics = arrays.read_arrays(folder.population), read_metrics(folder)
        with contextlib.suppress(UserError):  # a finished run can do without its checkpoints
            saved = checkpoint.newest(folder)
    else:
        saved, stored, metrics = _so_far(folder, record)
    repeats = gin_files.settings(folder.config).get("run.repeats")
    stored = migration.population(stored, repeats if isinstance(repeats, int) else 1)
    facts: dict[str, Any] = {
        name: record[name] for name in ("devices", "scores", "noisy", "objects") if name in record
    }
    if "objects" in record:
        return _from_arrays(folder, stored, saved, metrics, facts), None
    built = experiment.build([str(folder.config)], ["run.devices = 1"], Registry())
    _spare_the_probe(built.loop.task, stored)
    like = jax.eval_shape(built.loop.init, jax.random.key(0))
    try:
        population = arrays.unflatten(stored, like.population, any_length=True)
    except UserError as error:
        raise UserError(f"{folder.population} does not fit {folder.config}. {error}") from None
    state = None
    with contextlib.suppress(UserError):
        whole = saved and migration.checkpoint(saved, built.loop, like)
        state = arrays.unflatten(whole, {"state": like})["state"]
    origin = Origin(built.title, built.saved, facts)
    population, state = objects.revealed((population, state))
    return Result(built.loop.task, population, metrics, state, origin), built


def _so_far(folder: Folder, record: dict[str, Any]) -> tuple[Any, Any, Any]:
    """The last checkpoint's arrays, those of its living, and its rows."""
    if not checkpoint.exists(folder):
        raise _unfinished(folder, record, ", and has saved no checkpoint yet")
    saved, prefix = checkpoint.newest(folder, whole=True), "state/population/"
    alive = saved[f"{prefix}alive"]
    living = {n.removeprefix(prefix): x[alive] for n, x in saved.items() if n.startswith(prefix)}
    generation = int(saved["state/generation"])
    _log.warning("%s is %s. This is its generation %d.", folder.path, record["status"], generation)
    return saved, living, columns(parse_rows(bytes(saved["rows"]).decode()))


def _from_arrays(
    folder: Folder,
    stored: dict[str, Any],
    last: dict[str, Any],
    metrics: Any,
    facts: dict[str, Any],
) -> Result:
    """For a run with parts that came from Python. Their pytrees become dicts and tuples."""
    known, saved = facts["objects"], snapshot.Snapshot(read_text(folder.config))
    task = absent_task(
        "came from Python",
        known["bounds"] and tuple(known["bounds"]),
        known["fitness_offset"],
    )
    if repr(gin_files.parse_settings(saved.config)["run.task"]) != gin_scope.FROM_PYTHON:
        built = experiment.build(
            [str(folder.config)], ["run.devices = 1"], Registry(), warn=False, objects=_STAND_INS
        )
        task, saved = built.loop.task, dataclasses.replace(built.saved, config=saved.config)
        _spare_the_probe(task, stored)
    state = None
    if last:
        parts = arrays.nested(last)["state"]
        stateless = dict.fromkeys(("competition", "reproduction", "encoder", "metrics"), ())
        state = State(**stateless | parts | {"population": _population(parts["population"])})
    origin = Origin(folder.path.resolve().name, saved, facts)
    result = Result(task, _population(arrays.nested(stored)), metrics, state, origin)
    shelf = (host := task.hints.get("host")) and host.start.shelf
    return _decoded(result, shelf.codec) if shelf else result


def _population(parts: dict[str, Any]) -> Population:
    return Population(extras=parts.pop("extras", {}), encoded=parts.pop("encoded", None), **parts)


def _spare_the_probe(task: Any, stored: dict[str, Any]) -> None:
    if host := task.hints.get("host"):
        host.adopt(stored)


def read_metrics(folder: Folder) -> dict[str, np.ndarray]:
    text = read_text(folder.metrics)
    if folder.read_record().get("metrics_behind"):
        text = bytes(checkpoint.newest(folder)["rows"]).decode()
    try:
        # A finished run's last line is whole, even if an editor has dropped its line end.
        metrics = columns(parse_rows(text + "\n"))
    except (ValueError, AttributeError) as error:
        raise UserError(f"{folder.metrics} is damaged ({describe(error)}).") from None
    if "generation" not in metrics:
        raise UserError(f"{folder.metrics} is damaged: it has no 'generation' column.")
    return metrics
