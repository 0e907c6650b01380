"""A weights file, format 1: a NumPy archive of the weights and of one JSON header. No pickle."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from nichekit import UserError, files
from nichekit.kit import Tree
from nichekit.require import SettingError

FORMAT = 1


class Saved(NamedTuple):
    path: Path
    family: str
    settings: dict[str, Any]
    config: str  # the meta-training config that made the weights
    arrays: Mapping[str, np.ndarray]

    def tree(self, like: Tree) -> Tree:
        try:
            found = files.unflatten(self.arrays, {"weights": like})["weights"]
        except UserError as error:
            raise UserError(f"{self.path} is for another architecture. {error}") from None
        if len(self.arrays) != len(files.flatten(like)):
            raise UserError(f"{self.path} is for another architecture: it has more weights.")
        return found


def shipped(edition: int) -> Path:
    """An edition never changes, because stored runs name it."""
    return Path(__file__).with_name(f"edition-{edition}.npz")


def save(path: Path, weights: Tree, family: str, settings: Mapping[str, Any], config: str) -> None:
    header = {"format": FORMAT, "family": family, "settings": settings, "config": config}
    text = np.frombuffer(json.dumps(header).encode(), np.uint8)
    files.write_arrays(path, files.flatten({"header": text, "weights": weights}))


def load(path: str | Path) -> Saved:
    if not isinstance(path, str | Path):
        raise SettingError("weights", f"must be the path of a weights file, not {path!r}.")
    path = Path(path).expanduser()
    arrays = files.read_arrays(path)
    try:
        header = json.loads(bytes(arrays.pop("header")))
        newer = header["format"] > FORMAT
        fields = () if newer else (header["family"], dict(header["settings"]), header["config"])
    except (KeyError, TypeError, ValueError):
        raise UserError(f"{path} is not a weights file: it has no readable header.") from None
    if not fields:
        raise UserError(
            f"{path} is in format {header['format']}, and this nichekit reads up to format "
            f"{FORMAT}. Upgrade nichekit."
        )
    if not all(a.dtype.kind == "f" and np.isfinite(a).all() for a in arrays.values()):
        raise UserError(f"{path} is damaged: some weights are not finite numbers.")
    return Saved(path, fields[0], fields[1], fields[2], arrays)
