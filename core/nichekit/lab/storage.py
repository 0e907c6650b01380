"""Files that are either whole or absent, and pytrees as NumPy archives with no pickle."""

import contextlib
import json
import os
import zipfile
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import IO, Any

import jax
import numpy as np

from nichekit.errors import UserError, describe
from nichekit.text import read_text
from nichekit.types import Tree


@contextlib.contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turns a failure to write, such as a full disk, into a plain message."""
    try:
        yield
    except OSError as error:
        raise UserError(
            f"{path} cannot be written: {error.strerror or error}. What was saved before is intact."
        ) from None


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[IO[bytes]]:
    """A file that takes the place of `path` only once all of it is on the disk."""
    partial = path.with_name(f".{path.name}.partial")
    with writing(path):
        try:
            with partial.open("wb") as file:
                yield file
                file.flush()
                os.fsync(file.fileno())
            partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)


def write_text(path: Path, text: str) -> None:
    with replacing(path) as file:
        file.write(text.encode(errors="replace"))


def write_figure(path: str | Path, figure: Any) -> None:
    """Saves a Matplotlib figure in the format that the path's suffix names."""
    suffixes = [f".{name}" for name in figure.canvas.get_supported_filetypes()]
    if Path(path).suffix.lower() not in suffixes:
        raise UserError(f"{path} must end in a picture's suffix, such as .png or .pdf.")
    with writing(Path(path)):
        figure.savefig(path, dpi=110)


def read_record(path: Path, newest: int, needs: Sequence[str]) -> dict[str, Any]:
    """A JSON file that says which format its folder is in, and has the keys that it `needs`."""
    try:
        record = json.loads(read_text(path))
        if record["format"] > newest:
            raise UserError(
                f"{path.parent} is in format {record['format']}, and this nichekit reads up to "
                f"format {newest}. Upgrade nichekit."
            )
        return record | {key: record[key] for key in needs}
    except (json.JSONDecodeError, KeyError, TypeError) as error:
        raise UserError(f"{path} is damaged ({describe(error)}).") from None


def write_arrays(path: Path, arrays: Mapping[str, Any]) -> None:
    with replacing(path) as file:
        np.savez(file, allow_pickle=False, **arrays)


def read_arrays(path: Path) -> dict[str, np.ndarray]:
    """Every array of the archive. Reading them all verifies the archive's checksums."""
    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
            return {name: archive[name] for name in archive.files}
    except FileNotFoundError:
        raise UserError(f"{path} does not exist.") from None
    except (
        OSError,
        ValueError,
        TypeError,
        EOFError,
        RuntimeError,
        SyntaxError,
        zipfile.BadZipFile,
    ) as error:
        raise UserError(f"{path} is damaged ({describe(error)}).") from None


def flatten(tree: Tree) -> dict[str, np.ndarray]:
    """The leaves by their paths, such as `genotypes/params/Dense_0/bias`."""
    return {
        _name(path): np.asarray(jax.random.key_data(leaf) if _is_key(leaf) else leaf)
        for path, leaf in jax.tree.leaves_with_path(tree)
    }


def unflatten(arrays: Mapping[str, np.ndarray], like: Tree, any_length: bool = False) -> Tree:
    """A tree with the structure, shapes and types of `like`, apart from the first axis if asked."""

    def fetch(path: Any, leaf: Any) -> Any:
        if (name := _name(path)) not in arrays:
            raise UserError(f"It holds no '{name}'.")
        array = arrays[name]
        if _is_key(leaf):
            return jax.random.wrap_key_data(jax.numpy.asarray(array))
        if array.dtype.kind == "V":  # NumPy stores bfloat16 as raw bytes
            array = array.view(leaf.dtype)
        if (array.shape[any_length:], array.dtype) != (leaf.shape[any_length:], leaf.dtype):
            wider = {array.dtype.itemsize, leaf.dtype.itemsize} == {4, 8}
            raise UserError(
                f"Its '{name}' is {array.dtype}{list(array.shape)}, "
                f"where {leaf.dtype}{list(leaf.shape)} is needed."
                + (" Set JAX_ENABLE_X64 as it was then." if wider else "")
            )
        return array

    return jax.tree.map_with_path(fetch, like)


def _name(path: Any) -> str:
    return jax.tree_util.keystr(path, simple=True, separator="/")


def _is_key(leaf: Any) -> bool:
    return jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)
