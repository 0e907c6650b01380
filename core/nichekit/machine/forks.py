"""JAX's threads do not survive a fork, so a child that used them would wait for ever."""

import contextlib
import os
import sys
from pathlib import Path

from nichekit.engine.errors import UserError

_threads = {"running": False, "lost": False}


def refuse() -> None:
    """Raises in such a child. To be called before any work in JAX."""
    if _threads["lost"]:
        raise UserError(
            "This process was forked from one that had used JAX, which cannot work after that. "
            "Start it with spawn, as in multiprocessing.get_context('spawn').Pool()."
        )


def _look() -> None:
    """JAX has no public way to ask whether it has started. Linux, where forks are usual, has."""
    for name in Path("/proc/self/task").glob("*/comm") if "jax" in sys.modules else ():
        with contextlib.suppress(OSError):
            _threads["running"] |= name.read_bytes().startswith(b"tf_")


if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_look, after_in_child=lambda: _threads.update(lost=_threads["running"])
    )
