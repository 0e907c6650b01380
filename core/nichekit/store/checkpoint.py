"""Saves and restores checkpoints. Each is one archive, of a state and the rows logged so far."""

import contextlib
import json
import logging
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from nichekit.engine.errors import UserError
from nichekit.engine.types import Population, Row, Tree
from nichekit.files import arrays, structure
from nichekit.store.folder import RunFolder, format_rows, parse_rows

_log = logging.getLogger("nichekit")


def save(folder: RunFolder, generation: int, state: Tree, rows: Sequence[Row]) -> None:
    """Writes a checkpoint, and deletes all earlier ones but the last."""
    path = folder.checkpoints / f"{generation:010d}.npz"
    log = np.frombuffer(format_rows(rows).encode(), np.uint8)
    contents = {"state": state, "rows": log, "outline": outline_array(state)}
    arrays.write_arrays(path, arrays.flatten(contents))
    for old in [file for file in _checkpoint_files(folder) if file < path][:-1]:
        old.unlink()


def restore(
    folder: RunFolder, like: Tree, migrate: Callable[[Any], Any]
) -> tuple[Tree, int, list[Row]] | None:
    """The state, generation and rows of the newest whole checkpoint, if there ever was one."""
    faults: list[UserError] = []
    for path in reversed(_checkpoint_files(folder)):
        try:
            stored = arrays.read_arrays(path)
        except UserError as error:
            faults.append(error)
            continue
        try:
            state = arrays.unflatten(migrate(stored), {"state": like})["state"]
        except UserError as error:
            raise UserError(f"{path} does not fit {folder.config}. {error}") from None
        for fault in faults:
            _log.warning("%s Going on from %s, to the same result.", fault, path.name)
        return state, int(path.stem), parse_rows(bytes(stored["rows"]).decode())
    if faults:
        raise UserError(
            f"{faults[0]} No earlier checkpoint is whole, and nothing was changed. "
            f"To start again from generation 0, delete {folder.checkpoints} and resume."
        )
    return None


def newest(folder: RunFolder, whole: bool = False) -> dict[str, np.ndarray]:
    """Reads the last checkpoint's arrays. With `whole`, a damaged one yields to the one before."""
    *earlier, last = _checkpoint_files(folder) or [folder.checkpoints / "last"]
    try:
        return arrays.read_arrays(last)
    except UserError:
        if not (whole and earlier):
            raise
        return arrays.read_arrays(earlier[-1])


def newest_rows(folder: RunFolder) -> list[Row]:
    """The rows in the last checkpoint. There are none if that is damaged or absent."""
    with contextlib.suppress(UserError, IndexError):
        return parse_rows(arrays.read_bytes(_checkpoint_files(folder)[-1], "rows").decode())
    return []


def population_arrays(stored: Mapping[str, Any]) -> dict[str, Any]:
    """The population's arrays among those of a saved state, by their names within it."""
    prefix = "state/population/"
    return {n.removeprefix(prefix): x for n, x in stored.items() if n.startswith(prefix)}


def outline_array(state: Tree) -> np.ndarray:
    """The structure of a state, to be saved beside it as `outline`."""
    return np.frombuffer(json.dumps(structure.outline(state)).encode(), np.uint8)


def outline(stored: Mapping[str, Any]) -> Any:
    """The outline of a saved state, or None before format 4."""
    return json.loads(bytes(stored["outline"])) if "outline" in stored else None


def state_fields(stored: Mapping[str, Any]) -> dict[str, Tree]:
    """The fields of a saved state, as far as they can be rebuilt without the run's own classes."""
    named = {name: x for name, x in stored.items() if name.startswith("state/")}
    if known := outline(stored):
        return dict(structure.rebuild(named, {"state": known})["state"])
    return dict(_with_attributes(structure.guess(named)["state"]))


def population(stored: Mapping[str, Any]) -> Population:
    """The population of a saved state, empty slots and all."""
    return as_population(population_arrays(stored), population_outlines(stored))


def population_outlines(stored: Mapping[str, Any]) -> dict[str, Any]:
    """The outline of each field of a saved state's population, if it has those."""
    known = outline(stored)
    return dict(dict(known[1:])["population"][1:]) if known else {}


def as_population(named: Mapping[str, Any], outlines: Mapping[str, Any]) -> Population:
    """A population from its arrays by name, and the outlines of its `genotypes` and `extras`."""
    fields: dict[str, Any] = {"extras": {}, "encoded": None}
    for field in {*outlines.keys() & {"extras"}, *(name.partition("/")[0] for name in named)}:
        own = {name: x for name, x in named.items() if name.partition("/")[0] == field}
        fields |= structure.rebuild(own, {field: outlines[field]} if field in outlines else None)
    if isinstance(fields["extras"], tuple):  # a guess, from names that count from 0
        fields["extras"] = dict(enumerate(fields["extras"]))
    return Population(**fields)


def exists(folder: RunFolder) -> bool:
    return bool(_checkpoint_files(folder))


def _checkpoint_files(folder: RunFolder) -> list[Path]:
    return sorted(folder.checkpoints.glob("[0-9]*.npz"))


def _with_attributes(node: Any) -> Any:
    """A guessed dict in a component's state was most likely a class, unless it is the user's."""
    if isinstance(node, tuple):
        return tuple(map(_with_attributes, node))
    if not isinstance(node, dict):
        return node
    users = ("genotypes", "extras")
    return structure.Fields({n: x if n in users else _with_attributes(x) for n, x in node.items()})
