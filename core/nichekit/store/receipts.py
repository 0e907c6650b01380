"""Writes down each call of a user's function as it returns, until a checkpoint holds its result.

A resumed run repeats the generations since its checkpoint, and finds their calls here.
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
from nichekit.problems.calls import Memo
from nichekit.problems.findings import Finding
from nichekit.problems.workers import Failure


class Receipts(Memo):
    """Until it has a file, it only remembers."""

    def __init__(self) -> None:
        super().__init__()
        self._path: Path | None = None
        self._generation, self._generations = 0, dict[str, int]()
        self._lock = threading.Lock()

    def read(self, path: Path) -> None:
        """A line that a kill cut short is left out."""
        with contextlib.suppress(OSError):
            for line in path.read_bytes().splitlines():
                with contextlib.suppress(ValueError, TypeError, KeyError):
                    generation, batch, row, value = json.loads(line)
                    super().put(batch, row, _value(value))
                    self._generations[batch] = generation

    def write(self, path: Path | None) -> None:
        """From now on the file holds what is remembered, and no more."""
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

    def settle(self, generation: int) -> None:
        """The calls up to this generation have been taken in."""
        self._generation = generation + 1
        for batch in [name for name, own in self._generations.items() if own <= generation]:
            del self.batches[batch], self._generations[batch]

    def _line(self, batch: str, row: int, value: Any) -> str:
        try:
            return json.dumps([self._generations[batch], batch, row, _plain(value)]) + "\n"
        except TypeError:  # extras in a pytree of the user's own
            return ""


def _plain(value: Any) -> Any:
    """Anything but a bare JSON value becomes a list, led by its kind."""
    if isinstance(value, np.ndarray | np.generic):
        return ["array", value.dtype.name, value.shape, base64.b64encode(value.tobytes()).decode()]
    if isinstance(value, objects.Objects):
        return ["objects", *objects.texts_of(value)]
    if type(value) is dict:
        return ["dict", *([key, _plain(part)] for key, part in value.items())]
    if type(value) in (list, Finding):
        return [type(value).__name__, *map(_plain, value)]
    if isinstance(value, Failure):
        return ["Failure", value.kind, value.text]
    if not isinstance(value, str | int | float | None):
        raise TypeError(type(value))
    return value


def _value(plain: Any) -> Any:
    match plain:
        case ["array", dtype, shape, data]:
            return np.frombuffer(base64.b64decode(data), jnp.dtype(dtype)).reshape(shape)
        case ["objects", *texts]:
            return objects.of(texts)
        case ["dict", *pairs]:
            return {key: _value(part) for key, part in pairs}
        case ["list", *parts]:
            return list(map(_value, parts))
        case ["Finding", *parts]:
            return Finding(*map(_value, parts))
        case ["Failure", kind, text]:
            return Failure(kind, text)
    return plain
