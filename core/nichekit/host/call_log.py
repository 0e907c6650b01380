"""Logs each call of a user's function as it returns, until a checkpoint holds its result.

A resumed run repeats the generations since its checkpoint, and finds their calls in this log.
"""

import base64
import contextlib
import json
import threading
import zlib
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from nichekit.files import arrays, objects, storage, structure
from nichekit.host.calls import LASTING_PREFIX, ResultCache
from nichekit.host.failures import Failure
from nichekit.host.results import HostResult


class CallLog(ResultCache):
    """A cache of results that is also appended to a file, once `write` has given it one."""

    def __init__(self) -> None:
        super().__init__()
        self._path: Path | None = None
        self._generation, self._generations = 0, dict[str, int]()
        self._lock = threading.Lock()

    def read(self, path: Path) -> None:
        """Loads the calls in a file, if it exists. A damaged line is left out."""
        with contextlib.suppress(OSError):
            for line in path.read_bytes().splitlines():
                with contextlib.suppress(ValueError, TypeError, KeyError):
                    generation, batch, row, value, *checksum = json.loads(line)
                    if checksum not in ([], [_checksum([generation, batch, row, value])]):
                        continue  # format 3 has none
                    super().put(batch, row, _from_json(value))
                    self._generations[batch] = generation

    def write(self, path: Path | None) -> None:
        """Rewrites the file with the calls that are still needed, and appends later ones to it."""
        self._path = path
        lines = [
            self._line(batch, row, value)
            for batch, rows in (self.batches.items() if path else ())
            for row, value in rows.items()
        ]
        if path and lines:
            storage.write_text(path, "".join(lines))
        elif path:
            with storage.writing(path):
                path.unlink(missing_ok=True)

    def put(self, batch: str, row: int, value: Any) -> None:
        with self._lock:
            super().put(batch, row, value)
            self._generations[batch] = self._generation
            if self._path:
                with storage.writing(self._path), self._path.open("ab") as file:
                    file.write(self._line(batch, row, value).encode())

    def clear(self) -> None:
        """Forgets every call but those that are kept for the whole run."""
        self._drop(list(self.batches))
        self.write(self._path)

    def drop_through(self, generation: int) -> None:
        """Forgets the calls up to this generation, whose results the state now holds."""
        self._generation = generation + 1
        self._drop([name for name, made_in in self._generations.items() if made_in <= generation])

    def _drop(self, batches: list[str]) -> None:
        for batch in batches:
            self._generations.pop(batch, None)
            if not batch.startswith(LASTING_PREFIX):
                del self.batches[batch]

    def _line(self, batch: str, row: int, value: Any) -> str:
        entry = [self._generations.get(batch, 0), batch, row, _to_json(value)]
        return json.dumps([*entry, _checksum(entry)]) + "\n"


def _checksum(entry: list[Any]) -> int:
    return zlib.crc32(json.dumps(entry).encode())


def _to_json(value: Any) -> Any:
    """Encodes a value for the log. Any but a plain JSON value becomes a list, led by a tag."""
    if isinstance(value, np.ndarray | np.generic) and not isinstance(value, str):
        return ["array", value.dtype.name, value.shape, base64.b64encode(value.tobytes()).decode()]
    if isinstance(value, objects.Objects):
        return ["objects", *objects.json_texts(value)]
    if type(value) is dict:
        return ["dict", *([_to_json(key), _to_json(part)] for key, part in value.items())]
    if type(value) in (list, tuple):
        return [type(value).__name__, *map(_to_json, value)]
    if type(value) is HostResult:
        return ["Finding", *map(_to_json, value)]
    if isinstance(value, Failure):
        return ["Failure", value.kind, value.text]
    if isinstance(value, str | int | float | None):
        return value
    if jax.tree_util.all_leaves([value]):
        return str(value)  # a dict's key, which this names in a saved run too
    return ["pytree", structure.outline({"": value}), _to_json(arrays.flatten({"": value}))]


def _from_json(stored: Any) -> Any:
    match stored:
        case ["array", dtype, shape, data]:
            return np.frombuffer(base64.b64decode(data), jnp.dtype(dtype)).reshape(shape)
        case ["objects", *texts]:
            return objects.from_json_texts(texts)
        case ["dict", *pairs]:
            return {_as_key(_from_json(key)): _from_json(part) for key, part in pairs}
        case ["list", *parts]:
            return list(map(_from_json, parts))
        case ["tuple", *parts]:
            return tuple(map(_from_json, parts))
        case ["pytree", outline, leaves]:
            return structure.rebuild(_from_json(leaves), outline)[""]
        case ["Finding", *parts]:
            return HostResult(*map(_from_json, parts))
        case ["Failure", kind, text]:
            return Failure(kind, text)
    return stored


def _as_key(key: Any) -> Any:
    return key.item() if isinstance(key, np.ndarray) else key
