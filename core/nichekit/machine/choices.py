"""Lets a component make a choice that depends on the machine, and keep it when its run resumes.

Two ways to compute the same thing may round differently. A run that has timed them and picked one
goes on exactly only with that one. Its choices are stored in run.json.
"""

import contextlib
import contextvars
import zlib
from collections.abc import Iterator

import jax
import numpy as np
from jax.experimental import multihost_utils

from nichekit.engine.errors import UserError

_choices = contextvars.ContextVar[dict[str, str]]("choices")


def earlier_choice(name: str) -> str | None:
    """Returns what the run being traced or compiled has recorded under this name, if anything."""
    return _choices.get({}).get(name)


def record_choice(name: str, choice: str) -> None:
    """Keeps a choice with the run that is being traced or compiled. Outside one it does nothing."""
    _choices.get({})[name] = choice


@contextlib.contextmanager
def kept_in(choices: dict[str, str]) -> Iterator[None]:
    """Within this context, choices are read from this dict and recorded in it."""
    token = _choices.set(choices)
    try:
        yield
    finally:
        _choices.reset(token)


def require_same_in_every_process(choices: dict[str, str]) -> None:
    """Stops processes that share a run and have chosen differently. Their programs would hang."""
    if jax.process_count() > 1:
        digest = np.uint32(zlib.crc32(repr(sorted(choices.items())).encode()))
        if np.ptp(multihost_utils.process_allgather(digest)):
            raise UserError(
                "The processes of this run have chosen different ways to compute, as when a kernel "
                f"fails on one card. This one chose {choices}. See the warnings of each."
            )
