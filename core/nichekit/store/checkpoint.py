"""A checkpoint is one archive: a state and the rows logged so far. The last two stay."""

import logging
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from nichekit.engine.errors import UserError
from nichekit.engine.types import Row, Tree
from nichekit.files import arrays
from nichekit.store.folder import Folder, format_rows, parse_rows

_log = logging.getLogger("nichekit")


def save(folder: Folder, generation: int, state: Tree, rows: Sequence[Row]) -> None:
    path = folder.checkpoints / f"{generation:010d}.npz"
    log = np.frombuffer(format_rows(rows).encode(), np.uint8)
    arrays.write_arrays(path, arrays.flatten({"state": state, "rows": log}))
    for old in [file for file in _saved(folder) if file < path][:-1]:
        old.unlink()


def restore(
    folder: Folder, like: Tree, migrate: Callable[[Any], Any] = dict
) -> tuple[Tree, int, list[Row]] | None:
    """The state, generation and rows of the newest whole checkpoint, if there ever was one."""
    faults: list[UserError] = []
    for path in reversed(_saved(folder)):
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


def newest(folder: Folder, whole: bool = False) -> dict[str, np.ndarray]:
    """The last checkpoint's arrays, or those of the last that is `whole`."""
    *earlier, last = _saved(folder) or [folder.checkpoints / "last"]
    try:
        return arrays.read_arrays(last)
    except UserError:
        if not (whole and earlier):
            raise
        return arrays.read_arrays(earlier[-1])


def exists(folder: Folder) -> bool:
    return bool(_saved(folder))


def _saved(folder: Folder) -> list[Path]:
    return sorted(folder.checkpoints.glob("[0-9]*.npz"))
