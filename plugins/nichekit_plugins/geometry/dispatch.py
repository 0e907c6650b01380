"""Runs an operation as a compiled NumPy kernel on a CPU, and as plain JAX on other devices.

The choice is made when a program is lowered, and the other body is never traced or imported. If the
kernel cannot be compiled or called, a CPU runs the JAX body too.
"""

import functools
import hashlib
import importlib
import logging
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jax.extend import core
from jax.interpreters import batching, mlir

from nichekit import kit

_log = logging.getLogger("nichekit")
_LARGE_BATCH = 32  # from this many under `vmap` on, a tiny operation runs in JAX
_fallback_reasons: list[str] = []


class Operation(NamedTuple):
    """The two bodies of an operation, and the shapes of its results.

    Both bodies take the operands and then the `settings`, and return a tuple of arrays.
    """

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
    """Runs the kernel that `compiled` names, or else the JAX function `plain`, with no gradient.

    `results` lists the shape and dtype of each result. `tiny` says that the work takes less time
    than the call to a kernel does, so that many such operations under `vmap` are quicker in JAX.
    """
    shapes = tuple(jax.ShapeDtypeStruct(*result) for result in results)
    operation = Operation(compiled, plain, tuple(settings.items()), shapes, tiny)
    return _run(operation, *jax.lax.stop_gradient([jax.numpy.asarray(x) for x in operands]))


@functools.partial(jax.jit, static_argnums=0)
def _run(operation: Operation, *operands: Array) -> list[Array]:
    return _primitive.bind(*operands, operation=operation)


def _run_eagerly(*operands: Array, operation: Operation) -> list[Array]:
    with jax.disable_jit(False):
        return _run(operation, *operands)


def _result_shapes(*_: Any, operation: Operation) -> list[Any]:
    return [jax.core.ShapedArray(operation.batch + r.shape, r.dtype) for r in operation.results]


def _batching_rule(operands: Sequence[Array], axes: Sequence[Any], operation: Operation) -> Any:
    """Handles `vmap`, by moving its axis to the front and recording its size in the operation."""
    size = next(x.shape[axis] for x, axis in zip(operands, axes, strict=True) if axis is not None)
    stacked = map(functools.partial(batching.bdim_at_front, size=size), operands, axes)
    results = _run(operation._replace(batch=(size, *operation.batch)), *stacked)
    return results, [0] * len(results)


def _run_in_jax(*operands: Array, operation: Operation) -> Sequence[Array]:
    plain = functools.partial(operation.plain, **dict(operation.settings))
    return list(functools.reduce(lambda f, _: jax.vmap(f), operation.batch, plain)(*operands))


def _run_on_cpu(*operands: Array, operation: Operation) -> Sequence[Array]:
    """Calls the kernel through XLA's foreign function interface, once for each `vmap` index."""
    module, function = operation.compiled.split(".")
    precision = next(x.dtype for x in operands if x.dtype.kind == "f")
    if (math.prod(operation.batch) >= _LARGE_BATCH and operation.tiny) or not _works(
        module, precision
    ):
        return _run_in_jax(*operands, operation=operation)
    kernel = getattr(_import_kernels(module), function)

    def work(inputs: list[np.ndarray], outputs: list[np.ndarray]) -> None:
        for index in np.ndindex(operation.batch):
            results = kernel(*(x[(*index, ...)] for x in inputs), **dict(operation.settings))
            for output, values in zip(outputs, results, strict=True):
                output[index] = values

    digest = hashlib.sha256(repr(operation.settings).encode()).hexdigest()[:16]
    return kit.foreign_call(
        f"nichekit_{module}_{function}_{digest}",
        work,
        _result_shapes(operation=operation),
        *operands,
    )


def _import_kernels(module: str) -> Any:
    return importlib.import_module(f"{__package__}.compiled.{module}")


@functools.cache
def _works(module: str, precision: np.dtype) -> bool:
    """Whether the module's kernels compile here and solve a small case. Warns once if not."""
    try:
        if not (reason := kit.foreign_refusal()):
            _import_kernels(module).self_test(precision)
    except Exception as error:
        reason = f"its compiled code failed ({error!r:.200})"
    if reason and not _fallback_reasons:
        _fallback_reasons.append(reason)
        _log.warning("The search for neighbours runs in plain JAX, which is slower: %s.", reason)
    return not reason


_primitive = core.Primitive("nichekit_geometry")
_primitive.multiple_results = True
_primitive.def_abstract_eval(_result_shapes)
_primitive.def_impl(_run_eagerly)
batching.primitive_batchers[_primitive] = _batching_rule
mlir.register_lowering(_primitive, mlir.lower_fun(_run_in_jax))
mlir.register_lowering(_primitive, mlir.lower_fun(_run_on_cpu), platform="cpu")
