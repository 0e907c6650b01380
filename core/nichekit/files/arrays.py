"""Saves and reads pytrees as NumPy archives, with no pickle."""

import collections
import io
import os
import struct
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import IO, Any

import jax
import numpy as np

from nichekit.engine.errors import UserError, describe
from nichekit.engine.types import Tree
from nichekit.files import objects
from nichekit.files.objects import ObjectRefs, Objects
from nichekit.files.storage import replacing
from nichekit.files.structure import path_name

_END_RECORD = struct.Struct("<4s6xH10x")  # of a zip file: its signature and its count of members
_JSON = ".json"  # ends the name under which objects are kept, as the bytes of their JSON


def write_arrays(path: Path, arrays: Mapping[str, Any]) -> None:
    """Saves named arrays as one archive."""
    with replacing(path) as file:
        write_to(file, arrays)


def write_to(file: IO[bytes], arrays: Mapping[str, Any]) -> None:
    np.savez(file, allow_pickle=False, **dict(map(_to_stored, arrays, arrays.values())))


def _to_stored(name: str, value: Any) -> tuple[str, Any]:
    if not isinstance(value, Objects):
        return name, value
    return name + _JSON, np.frombuffer(objects.as_bytes(value), np.uint8)


def _from_stored(name: str, array: np.ndarray) -> tuple[str, Any]:
    if not (name.endswith(_JSON) and array.tobytes().startswith(b'{"shape"')):
        return name, array
    return name.removesuffix(_JSON), objects.from_bytes(array.tobytes())


def read_arrays(path: Path) -> dict[str, np.ndarray]:
    """Reads every array of an archive, after verifying its checksums."""
    try:
        with path.expanduser().open("rb") as file:
            _verify(file)
            with np.load(file, allow_pickle=False) as archive:
                return dict(_from_stored(name, np.asarray(archive[name])) for name in archive.files)
    except FileNotFoundError:
        raise UserError(f"{path} does not exist.") from None
    except MemoryError:
        raise
    except Exception as error:  # zipfile and NumPy raise a dozen kinds
        raise UserError(f"{path} is damaged ({describe(error)}).") from None


def read_bytes(path: Path, name: str) -> bytes:
    """Reads one array of bytes from an archive, and verifies only that."""
    try:
        with zipfile.ZipFile(path) as archive:
            return bytes(np.load(io.BytesIO(archive.read(f"{name}.npy")), allow_pickle=False))
    except Exception as error:
        raise UserError(f"{path} is damaged or absent ({describe(error)}).") from None


def _verify(file: IO[bytes]) -> None:
    """NumPy reads only as far as an array's header says, which may be short of its checksum."""
    with zipfile.ZipFile(file) as archive:
        if name := archive.testzip():
            raise zipfile.BadZipFile(f"Bad CRC-32 for {name}")
        count = len(archive.infolist())
    # The list of members has no checksum, but the archive's last record says how long it is.
    file.seek(-_END_RECORD.size, os.SEEK_END)
    signature, listed = _END_RECORD.unpack(file.read())
    if signature == b"PK\x05\x06" and listed != min(count, 0xFFFF):
        raise zipfile.BadZipFile(f"It has {count} arrays of {listed}")
    file.seek(0)


def flatten(tree: Tree) -> dict[str, np.ndarray]:
    """Returns the leaves by their paths, such as `genotypes/params/Dense_0/bias`.

    Each is a NumPy array, or `Objects`.
    """
    named = by_name(objects.resolve_refs(tree))
    return {name: x if isinstance(x, Objects) else _as_array(x) for name, x in named.items()}  # type: ignore


def _as_array(leaf: Any) -> np.ndarray:
    return np.asarray(jax.random.key_data(leaf) if _is_key(leaf) else leaf)


def by_name(tree: Tree) -> dict[str, Any]:
    """Returns the leaves by their paths, as they are."""
    return {path_name(path): x for path, x in jax.tree.leaves_with_path(tree, objects.is_objects)}


def require_storable(tree: Tree) -> None:
    """Refuses a pytree whose leaves could not be told apart by their names in an archive."""
    paths = [path for path, _ in jax.tree.leaves_with_path(tree, objects.is_objects)]
    counts = collections.Counter(map(path_name, paths))
    for name, count in counts.items():
        if count > 1:
            raise UserError(f"Two values would both be saved as {name!r}. Rename one.")
        if "\0" in name or name.encode(errors="replace").decode() != name or len(name) > 10_000:
            raise UserError(f"A file cannot hold the name {name!r:.80}. Choose another.")


def unflatten(arrays: Mapping[str, np.ndarray], like: Tree, any_length: bool = False) -> Tree:
    """Undoes `flatten`, and requires the structure, shapes and types of `like`.

    With `any_length`, the first axis may have any size.
    """

    def fetch(path: Any, leaf: Any) -> Any:
        if (name := path_name(path)) not in arrays:
            raise UserError(f"It holds no '{name}'.")
        array: Any = arrays[name]
        if objects.is_objects(leaf) or isinstance(array, Objects):
            return _restore_objects(name, array, leaf, any_length)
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

    return jax.tree.map_with_path(fetch, like, is_leaf=objects.is_objects)


def _restore_objects(name: str, stored: Any, like: Any, any_length: bool) -> Any:
    have, need = (
        f"{'objects' if objects.is_objects(x) else x.dtype}{list(x.shape[any_length:])}"
        for x in (stored, like)
    )
    if have != need:
        raise UserError(f"Its '{name}' is {have}, where {need} is needed.")
    if isinstance(like, ObjectRefs):
        return like.table.put(stored)
    return objects.from_json_texts(objects.json_texts(stored), objects.codec_of(like))


def _is_key(leaf: Any) -> bool:
    return jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)
