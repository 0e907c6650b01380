"""Notices a fork after JAX has started. Its threads are then lost, and the child would hang."""

import contextlib
import os
import sys
from pathlib import Path

from nichekit.engine.errors import UserError

_threads = {"running": False, "lost": False}


def refuse_if_forked() -> None:
    """Raises in a process that was forked after JAX had started. Call it before any work in JAX."""
    if _threads["lost"]:
        raise UserError(
            "This process was forked from one that had used JAX, which cannot work after that. "
            "Start it with spawn, as in multiprocessing.get_context('spawn').Pool()."
        )


def _note_running_threads() -> None:
    """Looks for JAX's threads in /proc, since JAX has no public way to say if it has started."""
    for name in Path("/proc/self/task").glob("*/comm") if "jax" in sys.modules else ():
        with contextlib.suppress(OSError):
            _threads["running"] |= name.read_bytes().startswith(b"tf_")


if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_note_running_threads,
        after_in_child=lambda: _threads.update(lost=_threads["running"]),
    )
