"""One operation with two bodies: a NumPy function on a CPU, and a JAX function anywhere else.

Only the body that a program is lowered for is ever traced or imported. The call goes through XLA's
foreign function interface, since JAX never caches a program that has a Python callback.
"""

import ctypes
import functools
import hashlib
import importlib
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jax.extend import core
from jax.interpreters import batching, mlir

# Where XLA's `xla/ffi/api/c_api.h` puts things, in 8-byte words from the start of each structure.
_EXTENSION, _API, _OPERANDS, _RESULTS = 1, 2, 9, 14  # in a call frame
_METADATA, _VERSION, _CREATE_ERROR = 3, 4, 6  # in an extension, and in the API
_DATA = 3  # in a buffer
_MANY = 32
_HANDLER = ctypes.CFUNCTYPE(ctypes.c_void_p, ctypes.c_void_p)
_handlers: dict[str, Any] = {}  # XLA holds their addresses for good


class Operation(NamedTuple):
    """Both bodies take the operands and then the `settings`, and return a tuple of arrays."""

    compiled: str  # as `module.function`, in the folder `compiled`
    plain: Callable[..., Any]
    settings: tuple[tuple[str, Any], ...]
    results: tuple[jax.ShapeDtypeStruct, ...]
    tiny: bool
    batch: tuple[int, ...] = ()  # the leading axes that `vmap` has added


def call(
    compiled: str,
    plain: Callable[..., Any],
    results: Sequence[Any],
    *operands: Any,
    tiny: bool = False,
    **settings: Any,
) -> list[Array]:
    """`results` lists the shape and type of each. The operation has no gradient.

    `tiny` says that it takes less time than a call does, so that many at once are quicker in JAX.
    """
    shapes = tuple(jax.ShapeDtypeStruct(*result) for result in results)
    operation = Operation(compiled, plain, tuple(settings.items()), shapes, tiny)
    return _run(operation, *jax.lax.stop_gradient([jax.numpy.asarray(x) for x in operands]))


@functools.partial(jax.jit, static_argnums=0)
def _run(operation: Operation, *operands: Array) -> list[Array]:
    return _primitive.bind(*operands, operation=operation)


def _at_once(*operands: Array, operation: Operation) -> list[Array]:
    with jax.disable_jit(False):
        return _run(operation, *operands)


def _shapes(*_: Any, operation: Operation) -> list[Any]:
    return [jax.core.ShapedArray(operation.batch + r.shape, r.dtype) for r in operation.results]


def _batched(operands: Sequence[Array], axes: Sequence[Any], operation: Operation) -> Any:
    size = next(x.shape[axis] for x, axis in zip(operands, axes, strict=True) if axis is not None)
    stacked = map(functools.partial(batching.bdim_at_front, size=size), operands, axes)
    results = _run(operation._replace(batch=(size, *operation.batch)), *stacked)
    return results, [0] * len(results)


def _elsewhere(*operands: Array, operation: Operation) -> Sequence[Array]:
    plain = functools.partial(operation.plain, **dict(operation.settings))
    return list(functools.reduce(lambda f, _: jax.vmap(f), operation.batch, plain)(*operands))


def _on_cpu(*operands: Array, operation: Operation) -> Sequence[Array]:
    if math.prod(operation.batch) >= _MANY and operation.tiny:
        return _elsewhere(*operands, operation=operation)
    module, function = operation.compiled.split(".")
    host = getattr(importlib.import_module(f"{__package__}.compiled.{module}"), function)
    results = [jax.ShapeDtypeStruct(r.shape, r.dtype) for r in _shapes(operation=operation)]
    given = [(x.shape, x.dtype) for x in operands], [(x.shape, x.dtype) for x in results]
    digest = hashlib.sha256(repr((given, operation.settings)).encode()).hexdigest()
    name = f"nichekit_{function}_{digest[:16]}"

    def work(frame: Any) -> None:
        inputs, outputs = _arrays(frame[_OPERANDS], given[0]), _arrays(frame[_RESULTS], given[1])
        for one in np.ndindex(operation.batch):
            found = host(*(x[(*one, ...)] for x in inputs), **dict(operation.settings))
            for output, values in zip(outputs, found, strict=True):
                output[one] = values

    if name not in _handlers:
        _handlers[name] = _HANDLER(functools.partial(_handle, work))
        jax.ffi.register_ffi_target(name, jax.ffi.pycapsule(_handlers[name]), platform="cpu")
    return jax.ffi.ffi_call(name, results)(*operands)


def _handle(work: Callable[[Any], None], address: int) -> int | None:
    frame = _words(address)
    api = _words(frame[_API])
    if frame[_EXTENSION] and _words(frame[_EXTENSION])[1] & 0xFFFFFFFF == 1:  # asked its version
        _words(_words(frame[_EXTENSION])[_METADATA])[3] = api[_VERSION]
        return None
    try:
        work(frame)
    except BaseException as error:  # ctypes would print it and report success
        text = ctypes.create_string_buffer(repr(error).encode())
        fault = (ctypes.c_uint64 * 4)(32, 0, ctypes.addressof(text), 13)  # an internal error
        return _HANDLER(api[_CREATE_ERROR])(ctypes.addressof(fault))
    return None


def _words(address: int) -> Any:
    return (ctypes.c_uint64 * 32).from_address(address)


def _arrays(buffers: int, kinds: Sequence[Any]) -> list[Any]:
    def view(buffer: int, shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
        memory: Any = ctypes.c_char * (math.prod(shape) * dtype.itemsize)
        return np.frombuffer(memory.from_address(_words(buffer)[_DATA]), dtype).reshape(shape)

    return [view(_words(buffers)[place], *kind) for place, kind in enumerate(kinds)]


_primitive = core.Primitive("nichekit_geometry")
_primitive.multiple_results = True
_primitive.def_abstract_eval(_shapes)
_primitive.def_impl(_at_once)
batching.primitive_batchers[_primitive] = _batched
mlir.register_lowering(_primitive, mlir.lower_fun(_elsewhere))
mlir.register_lowering(_primitive, mlir.lower_fun(_on_cpu), platform="cpu")
