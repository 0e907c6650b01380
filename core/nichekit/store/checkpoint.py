"""Saves and restores checkpoints. Each is one archive, of a state and the rows logged so far."""

import logging
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from nichekit.engine.errors import UserError
from nichekit.engine.types import Row, Tree
from nichekit.files import arrays
from nichekit.store.folder import RunFolder, format_rows, parse_rows

_log = logging.getLogger("nichekit")


def save(folder: RunFolder, generation: int, state: Tree, rows: Sequence[Row]) -> None:
    """Writes a checkpoint, and deletes all earlier ones but the last."""
    path = folder.checkpoints / f"{generation:010d}.npz"
    log = np.frombuffer(format_rows(rows).encode(), np.uint8)
    arrays.write_arrays(path, arrays.flatten({"state": state, "rows": log}))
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


def population_arrays(stored: Mapping[str, Any]) -> dict[str, Any]:
    """The population's arrays among those of a saved state, by their names within it."""
    prefix = "state/population/"
    return {n.removeprefix(prefix): x for n, x in stored.items() if n.startswith(prefix)}


def exists(folder: RunFolder) -> bool:
    return bool(_checkpoint_files(folder))


def _checkpoint_files(folder: RunFolder) -> list[Path]:
    return sorted(folder.checkpoints.glob("[0-9]*.npz"))
