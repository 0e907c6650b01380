"""Caches the kernels' machine code in Numba's folder, in files that are safe to damage or share.

Numba's own cache files are keyed by one source file, though a kernel inlines code from others. They
have no checksum, and two processors that write at once can be given each other's code.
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

_CHECKSUM_SIZE = hashlib.sha256().digest_size


def with_disk_cache(dispatcher: Any) -> Any:
    """Gives a Numba function our cache, and returns that function.

    The function stays uncached if there is nowhere to write, or if Numba's internals have changed.
    """
    with contextlib.suppress(Exception):
        from numba.core.caching import FunctionCache
        from numba.core.runtime import rtsys

        class Cache(FunctionCache):
            def load_overload(self, signature: Any, context: Any) -> Any:
                rtsys.initialize(context)  # the rest of Numba's set-up is only for compiling
                with contextlib.suppress(Exception):
                    content = self._path(signature, context.codegen()).read_bytes()
                    if (
                        hashlib.sha256(data := content[_CHECKSUM_SIZE:]).digest()
                        == content[:_CHECKSUM_SIZE]
                    ):
                        return self._impl.rebuild(context, pickle.loads(data))
                return None

            def save_overload(self, signature: Any, compiled: Any) -> None:
                with contextlib.suppress(Exception):  # a full disk only makes the next start slower
                    if self._impl.check_cachable(compiled):
                        data = serialize.dumps(self._impl.reduce(compiled))
                        _write(self._path(signature, compiled.codegen), data)

            def _path(self, signature: Any, codegen: Any) -> Path:
                name, processor = dispatcher.py_func.__name__, codegen.magic_tuple()
                key = repr((_source_digest(), dispatcher.py_func.__module__, signature, processor))
                return Path(
                    self.cache_path, f"{name}-{hashlib.sha256(key.encode()).hexdigest()[:32]}.code"
                )

        _source_digest()  # read now, in case an upgrade changes the files while this process runs
        dispatcher._cache = Cache(dispatcher.py_func)
    return dispatcher


@functools.cache
def _source_digest() -> str:
    """A digest of this folder's source files and of the versions of the tools that compile them."""
    versions = sys.version, numba.__version__, llvmlite.__version__, np.__version__
    texts = [file.read_bytes() for file in sorted(Path(__file__).parent.glob("*.py"))]
    return hashlib.sha256(repr((versions, texts)).encode()).hexdigest()


def _write(path: Path, data: bytes) -> None:
    """Writes a checksum and the data to a temporary file, and renames that into place."""
    partial = path.with_suffix(f".{uuid.uuid4().hex[:8]}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        partial.write_bytes(hashlib.sha256(data).digest() + data)
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
