"""The errors that a user can fix, and helpers that format them."""

import contextlib
import difflib
import reprlib
from collections.abc import Iterable, Iterator

_running_commands = 0


class UserError(ValueError):
    """A mistake in a setting, a file or a plugin. The command prints it and exits with status 2."""


class ComponentError(UserError):
    """A component's own code failed while it was being built."""


class SettingError(UserError):
    """A bad value for one parameter, which a config can trace to a file and a line."""

    def __init__(self, parameter: str, problem: str) -> None:
        super().__init__(parameter, problem)
        self.parameter = parameter

    def __str__(self) -> str:
        return " ".join(self.args)


def suggest(name: str, known: Iterable[str]) -> str:
    """Returns a sentence that offers the `known` name nearest to `name`, or lists them all."""
    names = sorted(known)
    if close := difflib.get_close_matches(name, names, n=1, cutoff=0.5):
        return f"Did you mean '{close[0]}'?"
    return f"Choose from: {', '.join(names)}." if names else "There are none."


def describe(error: BaseException) -> str:
    """Returns an exception as text: a `UserError` in full, and any other as its first line."""
    lines = str(error).strip().splitlines()
    if isinstance(error, UserError):
        return "\n".join(lines)
    return f"{type(error).__name__}: {lines[0]}" if lines else type(error).__name__


def shown(value: object) -> str:
    """The start of a value's `repr`, for a message. It never fails, however deep that is."""
    for show in (repr, reprlib.repr):
        with contextlib.suppress(Exception):
            return show(value)[:60]
    return f"a {type(value).__name__}"


@contextlib.contextmanager
def in_a_command() -> Iterator[None]:
    """Within this context, messages speak of the command's flags and not of Python's arguments."""
    global _running_commands
    _running_commands += 1
    try:
        yield
    finally:
        _running_commands -= 1


def from_command() -> bool:
    """Whether the user came in by the command line, and so should hear of flags."""
    return _running_commands > 0
