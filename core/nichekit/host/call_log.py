"""Logs each call of a user's function as it returns, until a checkpoint holds its result.

A resumed run repeats the generations since its checkpoint, and finds their calls in this log.
"""

import base64
import contextlib
import json
import threading
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np

from nichekit.files import objects, storage
from nichekit.host.calls import ResultCache
from nichekit.host.results import HostResult
from nichekit.host.workers import Failure


class CallLog(ResultCache):
    """A cache of results that is also appended to a file, once `write` has given it one."""

    def __init__(self) -> None:
        super().__init__()
        self._path: Path | None = None
        self._generation, self._generations = 0, dict[str, int]()
        self._lock = threading.Lock()

    def read(self, path: Path) -> None:
        """Loads the calls in a file, if it exists. A line that a crash cut short is left out."""
        with contextlib.suppress(OSError):
            for line in path.read_bytes().splitlines():
                with contextlib.suppress(ValueError, TypeError, KeyError):
                    generation, batch, row, value = json.loads(line)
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

    def drop_through(self, generation: int) -> None:
        """Forgets the calls up to this generation, whose results the state now holds."""
        self._generation = generation + 1
        for batch in [name for name, made_in in self._generations.items() if made_in <= generation]:
            del self.batches[batch], self._generations[batch]

    def _line(self, batch: str, row: int, value: Any) -> str:
        try:
            return json.dumps([self._generations[batch], batch, row, _to_json(value)]) + "\n"
        except TypeError:  # extras in a pytree of the user's own
            return ""


def _to_json(value: Any) -> Any:
    """Encodes a value for the log. Any but a plain JSON value becomes a list, led by a tag."""
    if isinstance(value, np.ndarray | np.generic):
        return ["array", value.dtype.name, value.shape, base64.b64encode(value.tobytes()).decode()]
    if isinstance(value, objects.Objects):
        return ["objects", *objects.json_texts(value)]
    if type(value) is dict:
        return ["dict", *([key, _to_json(part)] for key, part in value.items())]
    if type(value) is list:
        return ["list", *map(_to_json, value)]
    if type(value) is HostResult:
        return ["Finding", *map(_to_json, value)]
    if isinstance(value, Failure):
        return ["Failure", value.kind, value.text]
    if not isinstance(value, str | int | float | None):
        raise TypeError(type(value))
    return value


def _from_json(stored: Any) -> Any:
    match stored:
        case ["array", dtype, shape, data]:
            return np.frombuffer(base64.b64decode(data), jnp.dtype(dtype)).reshape(shape)
        case ["objects", *texts]:
            return objects.from_json_texts(texts)
        case ["dict", *pairs]:
            return {key: _from_json(part) for key, part in pairs}
        case ["list", *parts]:
            return list(map(_from_json, parts))
        case ["Finding", *parts]:
            return HostResult(*map(_from_json, parts))
        case ["Failure", kind, text]:
            return Failure(kind, text)
    return stored
