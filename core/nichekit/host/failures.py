"""`Failure`, which stands in for the result of a call that went wrong. It needs no JAX."""

import contextlib
import os
import traceback
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from nichekit.engine.errors import UserError, describe

_OUR_FOLDER = str(Path(__file__).parent)


class Failure(NamedTuple):
    """Why one call gave no result: an exception, a time-out, a dead worker or a bad value."""

    kind: str  # the same for failures with one cause
    message: str
    frames: tuple[tuple[str, int | None, str], ...] = ()

    @classmethod
    def of(cls, error: BaseException) -> "Failure":
        """The failure of a call that raised this."""
        frames = traceback.extract_tb(error.__traceback__)
        shown = [frame for frame in frames if not frame.filename.startswith(_OUR_FOLDER)] or frames
        message = "".join(traceback.format_exception_only(error)).rstrip()
        kind = f"{type(error).__name__} {shown[-1].filename} {shown[-1].lineno}"
        return cls(kind, message, tuple((f.filename, f.lineno, f.name) for f in shown))

    @classmethod
    def of_result(cls, error: Exception) -> "Failure":
        """The failure of a call whose result raised this as it was checked."""
        text = describe(error)
        return cls(text[:20], text if isinstance(error, UserError) else f"Its result gave {text}")

    @classmethod
    def of_timeout(cls, seconds: float) -> "Failure":
        return cls("timeout", f"It took more than {seconds:g} s, and was stopped.")

    @property
    def text(self) -> str:
        """The message with its traceback. Only the parent process has a notebook's source lines."""
        lines = traceback.format_list([traceback.FrameSummary(*frame) for frame in self.frames])
        heading = "Traceback (most recent call last):\n" if lines else ""
        return heading + "".join(lines) + self.message


class CallNotMade(UserError):
    """The call was not made, through no fault of its arguments. The text says why."""


def call_guarded(function: Callable[..., Any], arguments: Sequence[Any]) -> Any:
    """Calls the function, and returns a `Failure` in place of any exception but Ctrl-C's."""
    try:
        return function(*arguments)
    except KeyboardInterrupt:
        raise
    except BaseException as error:
        return Failure.of(error)


def call_in_place(call: Callable[..., Any], *arguments: Any) -> Any:
    """Makes a guarded call. If that fails, it goes back to the folder in which it began."""
    folder = None
    with contextlib.suppress(OSError):
        folder = os.getcwd()
    if isinstance(value := call(*arguments), Failure) and folder:
        with contextlib.suppress(OSError):
            os.chdir(folder)
    return value


def parse_guarded(parse: Callable[..., Any], *arguments: Any) -> Any:
    """Checks a result, whose own methods may raise anything, and returns a `Failure` if they do."""
    try:
        return parse(*arguments)
    except Exception as error:
        return Failure.of_result(error)
