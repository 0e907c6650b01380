"""Reads the jaxpr equations that hold other jaxprs: calls, scans and while loops.

Their parameters differ between JAX's versions, and this module hides the differences.
"""

from collections.abc import Sequence
from typing import Any

import jax
from jax.extend import core

from nichekit_tasks.simd.operations import Unsupported

_CALLS: tuple[str, ...] = ("jit", "closed_call", "core_call", "eval_jaxpr", "remat2", "checkpoint")
_CALLS += ("custom_jvp_call", "custom_vjp_call", "custom_vmap_call")


def called_by(equation: Any) -> Any:
    """Returns the closed jaxpr that computes the equation's results from its operands, or None."""
    name, params = equation.primitive.name, equation.params
    if name in _CALLS:
        inner = next(params[key] for key in ("jaxpr", "call_jaxpr", "call") if key in params)
        return inner if hasattr(inner, "consts") else core.ClosedJaxpr(inner, ())
    if name == "custom_linear_solve":
        lengths = params["const_lengths"]
        first, last = lengths.matvec + lengths.vecmat, sum(lengths)

        def solve(*operands: Any) -> Any:
            solve_operands = (*operands[first : first + lengths.solve], *operands[last:])
            return core.jaxpr_as_fun(params["jaxprs"].solve)(*solve_operands)

        return jax.make_jaxpr(solve)(*_shapes(equation))
    if name == "call_hi_primitive":
        traced: Any = jax.jit(lambda *operands: bind(equation, operands)).trace(*_shapes(equation))
        return traced.lojax.jaxpr
    return None


def bind(equation: Any, operands: Sequence[Any]) -> list[Any]:
    """Applies the equation's primitive to other operands, and returns its results as a list."""
    primitive = equation.primitive
    results = primitive.bind(*operands, **primitive.get_bind_params(equation.params))
    return list(results) if primitive.multiple_results else [results]


def scan_operands(equation: Any, operands: Sequence[Any]) -> tuple[Any, Any, Any]:
    """Splits a scan's operands into constants, carries, and scanned ones with one more axis."""
    body = equation.params["jaxpr"]
    if (len(operands), len(equation.outvars)) != (len(body.in_avals), len(body.out_avals)):
        raise Unsupported("it uses a form of scan that forwards its operands")
    scanned = sum(a.aval.ndim > b.ndim for a, b in zip(equation.invars, body.in_avals, strict=True))
    carried = sum(
        a.aval.ndim == b.ndim for a, b in zip(equation.outvars, body.out_avals, strict=True)
    )
    end = len(operands) - scanned
    return operands[: end - carried], operands[end - carried : end], operands[end:]


def while_operands(equation: Any, operands: Sequence[Any]) -> tuple[Any, Any, Any]:
    """Splits a while loop's operands into the test's constants, the body's, and the carries."""
    test_end = equation.params["cond_nconsts"]
    body_end = test_end + equation.params["body_nconsts"]
    return operands[:test_end], operands[test_end:body_end], operands[body_end:]


def size(closed: Any) -> int:
    """Counts the equations, those of nested jaxprs included."""
    jaxpr = getattr(closed, "jaxpr", closed)
    return len(jaxpr.eqns) + sum(map(size, core.subjaxprs(jaxpr)))


def _shapes(equation: Any) -> list[jax.ShapeDtypeStruct]:
    return [jax.ShapeDtypeStruct(atom.aval.shape, atom.aval.dtype) for atom in equation.invars]
