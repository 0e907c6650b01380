"""Reads and writes the weights files of learned competitions.

A file of format 1 is a NumPy archive of the weights and of one JSON header. Nothing is pickled.
"""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from nichekit import UserError, files
from nichekit.kit import Tree
from nichekit.require import SettingError

FORMAT = 1


class WeightsFile(NamedTuple):
    path: Path
    family: str
    settings: dict[str, Any]
    config: str  # the meta-training config that made the weights
    arrays: Mapping[str, np.ndarray]

    def tree(self, like: Tree) -> Tree:
        """The weights as a pytree with the structure of `like`. Raises if they do not fit it."""
        try:
            stored = {"weights": jax.eval_shape(_storable, like)}
            weights = files.unflatten(self.arrays, stored)["weights"]
        except UserError as error:
            raise UserError(f"{self.path} is for another architecture. {error}") from None
        if len(self.arrays) != len(files.flatten(like)):
            raise UserError(f"{self.path} is for another architecture: it has more weights.")
        return with_types_of(like, weights)


def shipped(edition: int) -> Path:
    """The path of weights that ship with nichekit.

    An edition never changes, because stored runs name it.
    """
    return Path(__file__).with_name(f"edition-{edition}.npz")


def save(path: Path, weights: Tree, family: str, settings: Mapping[str, Any], config: str) -> None:
    header = {"format": FORMAT, "family": family, "settings": settings, "config": config}
    text = np.frombuffer(json.dumps(header).encode(), np.uint8)
    files.write_arrays(path, files.flatten({"header": text, "weights": _storable(weights)}))


def with_types_of(like: Tree, weights: Tree) -> Tree:
    """The weights, each cast to the type that it has in `like`."""
    return jax.tree.map(lambda model, value: value.astype(model.dtype), like, weights)


def _storable(weights: Tree) -> Tree:
    """An archive cannot hold bfloat16, and float32 holds it exactly."""
    return jax.tree.map(lambda x: x.astype("f4") if x.dtype.name == "bfloat16" else x, weights)


def load(path: str | Path) -> WeightsFile:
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
    if not all(a.dtype.kind in "fiub" and np.isfinite(a).all() for a in arrays.values()):
        raise UserError(f"{path} is damaged: some weights are not finite numbers.")
    return WeightsFile(path, fields[0], fields[1], fields[2], arrays)
