"""Writes files so that they are either whole or absent, and reads versioned JSON records."""

import contextlib
import json
import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import IO, Any

from nichekit.engine.errors import UserError, describe
from nichekit.files.text import read_text


class LockedError(UserError):
    """Another program holds the file, or its permissions forbid writing."""


@contextlib.contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turns a failure to write, such as a full disk, into a plain message."""
    try:
        yield
    except OSError as error:
        raise (LockedError if isinstance(error, PermissionError) else UserError)(
            f"{path} cannot be written: {error.strerror or error}. What was saved before is intact."
        ) from None


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[IO[bytes]]:
    """Opens a binary file that replaces `path` only once all of it is on the disk."""
    path = path.expanduser()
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
    """Saves text as UTF-8."""
    with replacing(path) as file:
        file.write(text.encode(errors="replace"))


def write_figure(path: str | Path, figure: Any) -> None:
    """Saves a Matplotlib figure in the format that the path's suffix names."""
    suffixes = [f".{name}" for name in figure.canvas.get_supported_filetypes()]
    if Path(path).suffix.lower() not in suffixes:
        raise UserError(f"{path} must end in a picture's suffix, such as .png or .pdf.")
    with writing(Path(path)):
        figure.savefig(Path(path).expanduser(), dpi=110)


def read_record(path: Path, newest: int, needs: Sequence[str]) -> dict[str, Any]:
    """Reads a JSON object whose `format` is at most `newest`, and that has the keys it `needs`."""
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


class WorkingFolder:
    """Remembers the working folder, from which the user's code may move while a search runs."""

    def __init__(self) -> None:
        self._then = _working_folder()

    def locate(self, path: Path) -> Path:
        """What the path meant then. It stays as it is, unless the process has moved."""
        return path if _working_folder() == self._then else self._then / path.expanduser()


def _working_folder() -> Path:
    try:
        return Path.cwd()
    except FileNotFoundError:  # it has been deleted
        return Path()
