"""Keeps the kernels' machine code where Numba would, in files that are safe to damage or share.

Numba's own files are keyed by one source file, though a kernel inlines others. They have no
checksum, and two processors that write at once can be given each other's code.
"""

import contextlib
import functools
import hashlib
import pickle
import sys
import uuid
from pathlib import Path
from typing import Any

import llvmlite
import numba
import numpy as np
from numba.core import serialize

_CHECKSUM = hashlib.sha256().digest_size


def attached(dispatcher: Any) -> Any:
    """The compiled function, with a cache unless there is nowhere to write or Numba has changed."""
    with contextlib.suppress(Exception):
        from numba.core.caching import FunctionCache

        class Cache(FunctionCache):
            def load_overload(self, signature: Any, context: Any) -> Any:
                context.refresh()
                with contextlib.suppress(Exception):
                    content = self._path(signature, context.codegen()).read_bytes()
                    if hashlib.sha256(data := content[_CHECKSUM:]).digest() == content[:_CHECKSUM]:
                        return self._impl.rebuild(context, pickle.loads(data))
                return None

            def save_overload(self, signature: Any, compiled: Any) -> None:
                with contextlib.suppress(Exception):  # a full disk only makes the next start slower
                    if self._impl.check_cachable(compiled):
                        data = serialize.dumps(self._impl.reduce(compiled))
                        _write(self._path(signature, compiled.codegen), data)

            def _path(self, signature: Any, codegen: Any) -> Path:
                name, processor = dispatcher.py_func.__name__, codegen.magic_tuple()
                key = repr((_sources(), dispatcher.py_func.__module__, signature, processor))
                return Path(
                    self.cache_path, f"{name}-{hashlib.sha256(key.encode()).hexdigest()[:32]}.code"
                )

        _sources()  # as they are on import, and not after an upgrade under a running process
        dispatcher._cache = Cache(dispatcher.py_func)
    return dispatcher


@functools.cache
def _sources() -> str:
    versions = sys.version, numba.__version__, llvmlite.__version__, np.__version__
    texts = [file.read_bytes() for file in sorted(Path(__file__).parent.glob("*.py"))]
    return hashlib.sha256(repr((versions, texts)).encode()).hexdigest()


def _write(path: Path, data: bytes) -> None:
    partial = path.with_suffix(f".{uuid.uuid4().hex[:8]}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        partial.write_bytes(hashlib.sha256(data).digest() + data)
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
