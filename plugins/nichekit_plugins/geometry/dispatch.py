"""One operation with two bodies: a NumPy function on a CPU, and a JAX function anywhere else.

Only the body that a program is lowered for is ever traced or imported. Where the first cannot be
had, a CPU gets the second.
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
_MANY = 32
_fallen_back: list[str] = []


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
    module, function = operation.compiled.split(".")
    precision = next(x.dtype for x in operands if x.dtype.kind == "f")
    if (math.prod(operation.batch) >= _MANY and operation.tiny) or not _works(module, precision):
        return _elsewhere(*operands, operation=operation)
    host = getattr(_compiled(module), function)

    def work(inputs: list[np.ndarray], outputs: list[np.ndarray]) -> None:
        for one in np.ndindex(operation.batch):
            found = host(*(x[(*one, ...)] for x in inputs), **dict(operation.settings))
            for output, values in zip(outputs, found, strict=True):
                output[one] = values

    digest = hashlib.sha256(repr(operation.settings).encode()).hexdigest()[:16]
    return kit.foreign_call(
        f"nichekit_{module}_{function}_{digest}", work, _shapes(operation=operation), *operands
    )


def _compiled(module: str) -> Any:
    return importlib.import_module(f"{__package__}.compiled.{module}")


@functools.cache
def _works(module: str, precision: np.dtype) -> bool:
    """Whether the module's kernels compile here, and solve a small case."""
    try:
        if not (reason := kit.foreign_refusal()):
            _compiled(module).try_out(precision)
    except Exception as error:
        reason = f"its compiled code failed ({error!r:.200})"
    if reason and not _fallen_back:
        _fallen_back.append(reason)
        _log.warning("The search for neighbours runs in plain JAX, which is slower: %s.", reason)
    return not reason


_primitive = core.Primitive("nichekit_geometry")
_primitive.multiple_results = True
_primitive.def_abstract_eval(_shapes)
_primitive.def_impl(_at_once)
batching.primitive_batchers[_primitive] = _batched
mlir.register_lowering(_primitive, mlir.lower_fun(_elsewhere))
mlir.register_lowering(_primitive, mlir.lower_fun(_on_cpu), platform="cpu")
