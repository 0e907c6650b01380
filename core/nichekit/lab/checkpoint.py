"""A checkpoint is one archive: a state and the rows logged so far. The last two stay."""

import logging
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from nichekit.errors import UserError
from nichekit.lab import storage
from nichekit.lab.folder import Folder, format_rows, parse_rows
from nichekit.types import Row, Tree

_log = logging.getLogger("nichekit")


def save(folder: Folder, generation: int, state: Tree, rows: Sequence[Row]) -> None:
    path = folder.checkpoints / f"{generation:010d}.npz"
    log = np.frombuffer(format_rows(rows).encode(), np.uint8)
    storage.write_arrays(path, storage.flatten({"state": state, "rows": log}))
    for old in [file for file in _files(folder) if file < path][:-1]:
        old.unlink()


def restore(folder: Folder, like: Tree) -> tuple[Tree, list[Row]] | None:
    """The newest checkpoint that is whole, or None if the run never wrote one."""
    faults: list[UserError] = []
    for path in reversed(_files(folder)):
        try:
            arrays = storage.read_arrays(path)
        except UserError as error:
            faults.append(error)
            continue
        try:
            state = storage.unflatten(arrays, {"state": like})["state"]
        except UserError as error:
            raise UserError(f"{path} does not fit {folder.config}. {error}") from None
        for fault in faults:
            _log.warning("%s Going on from %s, to the same result.", fault, path.name)
        return state, parse_rows(bytes(arrays["rows"]).decode())
    if faults:
        raise UserError(
            f"{faults[0]} No earlier checkpoint is whole, and nothing was changed. "
            f"To start again from generation 0, delete {folder.checkpoints} and resume."
        )
    return None


def _files(folder: Folder) -> list[Path]:
    return sorted(folder.checkpoints.glob("[0-9]*.npz"))
