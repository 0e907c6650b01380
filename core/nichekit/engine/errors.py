"""The errors that a user can mend, and how they are worded."""

import contextlib
import difflib
from collections.abc import Iterable, Iterator

_commands = 0  # how many are running in this process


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
    """A sentence that names the nearest valid name, or all of them when none is near."""
    names = sorted(known)
    if close := difflib.get_close_matches(name, names, n=1, cutoff=0.5):
        return f"Did you mean '{close[0]}'?"
    return f"Choose from: {', '.join(names)}." if names else "There are none."


def describe(error: BaseException) -> str:
    """The gist of somebody else's exception on one line, or all of ours."""
    lines = str(error).strip().splitlines()
    if isinstance(error, UserError):
        return "\n".join(lines)
    return f"{type(error).__name__}: {lines[0]}" if lines else type(error).__name__


@contextlib.contextmanager
def in_a_command() -> Iterator[None]:
    """Meanwhile, messages speak of flags and not of Python's arguments."""
    global _commands
    _commands += 1
    try:
        yield
    finally:
        _commands -= 1


def from_command() -> bool:
    return _commands > 0
