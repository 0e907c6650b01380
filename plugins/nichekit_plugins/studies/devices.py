"""Gives each of a sweep's workers a device of its own, where a machine has several."""

import functools
import itertools
import os
import socket

import filelock
import jax
import platformdirs


@functools.cache
def take_one() -> filelock.BaseFileLock | None:
    """Makes the least taken device this process's default, for as long as the result is held."""
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # or each takes 75% of all
    devices = jax.local_devices()
    if len(devices) == 1:
        return None
    folder = platformdirs.user_cache_path("nichekit", ensure_exists=True)
    for place in itertools.count():
        lock = filelock.FileLock(
            folder / f"{socket.gethostname()}-{place}.lock", thread_local=False
        )
        try:
            lock.acquire(blocking=False)
        except filelock.Timeout:
            continue
        break
    jax.config.update("jax_default_device", devices[place % len(devices)])
    return lock
