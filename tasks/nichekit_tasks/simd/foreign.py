"""Lets a compiled JAX program call Python through XLA's foreign function interface.

`jax.pure_callback` would do, but JAX never keeps a program that has one in its persistent cache.
The structures are the leading fields of those in XLA's `xla/ffi/api/c_api.h`.
"""

import ctypes
import math
from collections.abc import Callable
from ctypes import POINTER, c_char_p, c_int, c_int64, c_size_t, c_void_p
from typing import Any

import jax
import numpy as np

_HANDLER = ctypes.CFUNCTYPE(c_void_p, c_void_p)
_METADATA_QUERY, _INTERNAL_ERROR = 1, 13
_handlers: dict[str, Any] = {}  # XLA holds their addresses for good


def _structure(**fields: Any) -> Any:
    return type(
        "Structure", (ctypes.Structure,), {"_fields_": [("size", c_size_t), *fields.items()]}
    )


_Version = _structure(extension=c_void_p, major=c_int, minor=c_int)
_Metadata = _structure(version=_Version)
_Extension = _structure(kind=c_int, following=c_void_p, metadata=POINTER(_Metadata))
_Error = _structure(extension=c_void_p, message=c_char_p, code=c_int)
_Api = _structure(extension=c_void_p, version=_Version, internal=c_void_p, create_error=_HANDLER)
_Buffer = _structure(
    extension=c_void_p,
    dtype=c_int,
    data=POINTER(ctypes.c_int32),
    rank=c_int64,
    shape=POINTER(c_int64),
)
_Buffers = _structure(
    extension=c_void_p, count=c_int64, kinds=c_void_p, items=POINTER(POINTER(_Buffer))
)
_Frame = _structure(
    extension=POINTER(_Extension),
    api=POINTER(_Api),
    context=c_void_p,
    stage=c_int,
    operands=_Buffers,
    results=_Buffers,
)


def call(
    name: str, function: Callable[[np.ndarray], np.ndarray], rows: jax.Array, width: int
) -> Any:
    """`function(rows)`, from int32 [n, any] to int32 [n, width]. One name, one function."""
    if name not in _handlers:
        _handlers[name] = _HANDLER(lambda frame: _handle(function, _Frame.from_address(frame)))
        jax.ffi.register_ffi_target(name, jax.ffi.pycapsule(_handlers[name]), platform="cpu")
    return jax.ffi.ffi_call(name, jax.ShapeDtypeStruct((len(rows), width), np.int32))(rows)


def _handle(function: Callable[[np.ndarray], np.ndarray], frame: Any) -> int | None:
    api = frame.api.contents
    if frame.extension and frame.extension.contents.kind == _METADATA_QUERY:
        frame.extension.contents.metadata.contents.version = api.version
        return None
    try:
        _array(frame.results)[:] = function(_array(frame.operands))
    except BaseException as error:  # ctypes would print it and report success
        fault = _Error(ctypes.sizeof(_Error), None, repr(error).encode(), _INTERNAL_ERROR)
        return api.create_error(ctypes.addressof(fault))
    return None


def _array(buffers: Any) -> np.ndarray:
    buffer = buffers.items[0].contents
    shape = buffer.shape[: buffer.rank]
    return np.ctypeslib.as_array(buffer.data, (math.prod(shape),)).reshape(shape)
