"""Lets a compiled JAX program call Python on a CPU, through XLA's foreign function interface.

`jax.pure_callback` would do, but JAX never keeps a program that has one in its persistent cache.
"""

import ctypes
import functools
import hashlib
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from nichekit.engine.errors import describe

# The newest version of XLA's `xla/ffi/api/c_api.h` that is known to put things where this file
# looks for them. XLA refuses a handler of a version that it no longer lays out.
_NEWEST = (0, 5)
# In 8-byte words from the start of each structure.
_EXTENSION, _API, _OPERANDS, _RESULTS = 1, 2, 9, 14  # in a call frame
_KIND, _METADATA = 1, 3  # in an extension
_VERSION, _CREATE_ERROR = 4, 6  # in the API
_DATA = _OWN_VERSION = 3  # in a buffer, and in a handler's metadata
_METADATA_QUERY, _INTERNAL_ERROR, _LOW_BITS = 1, 13, 0xFFFFFFFF
_HANDLER = ctypes.CFUNCTYPE(ctypes.c_void_p, ctypes.c_void_p)
_handlers: dict[str, Any] = {}  # XLA holds their addresses for good

Work = Callable[[list[np.ndarray], list[np.ndarray]], None]


def foreign_call(name: str, work: Work, results: Sequence[Any], *operands: jax.Array) -> Any:
    """Returns arrays like `results`, which `work(operands, results)` fills when the program runs.

    It is for a CPU, and has no gradient and no rule for `vmap`. Always give the same `work` under
    the same `name`.
    """
    kinds = [[(x.shape, x.dtype) for x in side] for side in (operands, results)]
    name += "_" + hashlib.sha256(repr(kinds).encode()).hexdigest()[:16]
    if name not in _handlers:
        _register(
            name, lambda f: work(_arrays(f[_OPERANDS], kinds[0]), _arrays(f[_RESULTS], kinds[1]))
        )
    return jax.ffi.ffi_call(name, [jax.ShapeDtypeStruct(*kind) for kind in kinds[1]])(*operands)


@functools.cache
def foreign_refusal() -> str:
    """Says why this XLA cannot take `foreign_call`, or returns an empty text if it can."""
    try:
        jax.devices("cpu")  # or a refusal would wait for the back end to start, and stop that
        _register(f"nichekit_trial_{len(_handlers)}", lambda frame: None)
    except Exception as error:
        return f"this XLA refuses our calls to compiled code ({describe(error):.200})"
    return ""


def _register(name: str, work: Callable[[Any], None]) -> None:
    _handlers[name] = _HANDLER(functools.partial(_handle, work))
    jax.ffi.register_ffi_target(name, jax.ffi.pycapsule(_handlers[name]), platform="cpu")


def _handle(work: Callable[[Any], None], address: int) -> int | None:
    frame = _words(address)
    api = _words(frame[_API])
    if frame[_EXTENSION] and _words(frame[_EXTENSION])[_KIND] & _LOW_BITS == _METADATA_QUERY:
        major, minor = min(_NEWEST, (api[_VERSION] & _LOW_BITS, api[_VERSION] >> 32))
        _words(_words(frame[_EXTENSION])[_METADATA])[_OWN_VERSION] = major | minor << 32
        return None
    try:
        work(frame)
    except BaseException as error:  # ctypes would print it and report success
        text = ctypes.create_string_buffer(repr(error).encode())
        fault = (ctypes.c_uint64 * 4)(32, 0, ctypes.addressof(text), _INTERNAL_ERROR)
        return _HANDLER(api[_CREATE_ERROR])(ctypes.addressof(fault))
    return None


def _words(address: int) -> Any:
    return (ctypes.c_uint64 * 32).from_address(address)


def _arrays(buffers: int, kinds: Sequence[Any]) -> list[Any]:
    def view(buffer: int, shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
        memory: Any = ctypes.c_char * (math.prod(shape) * dtype.itemsize)
        return np.frombuffer(memory.from_address(_words(buffer)[_DATA]), dtype).reshape(shape)

    return [view(_words(buffers)[place], *kind) for place, kind in enumerate(kinds)]
