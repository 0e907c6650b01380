"""Translates the primitives that work element by element, with XLA's answers in edge cases."""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from nichekit_tasks.simd.graph import Node
from nichekit_tasks.simd.operations import Unsupported
from nichekit_tasks.simd.scalars.values import Nodes, Rule, map_elements, wrap_to_dtype


def less(dtype: np.dtype, a: Node, b: Node) -> Node:
    """Returns the mask for a < b, where both have this type."""
    return a.apply("ult", b) if dtype.kind in "ub" else a < b


def sort_key(dtype: np.dtype, x: Node) -> Node:
    """Returns a signed integer that sorts as x does, with the two zeros equal and NaN last."""
    if dtype.kind != "f":
        return x ^ -(2**31) if dtype.kind in "ub" else x
    size = abs(x).apply("bits")
    return x.equals(x).choose((x < 0).choose(-size, (x > 0).choose(size, 0)), 2**31 - 1)


def convert(old: np.dtype, new: np.dtype, x: Node) -> Node:
    """Converts a node from the type `old` to the type `new`."""
    if old == new:
        return x
    if old.kind == "b":
        return x.apply("indicator") if new.kind == "f" else x.choose(1, 0)
    if new.kind == "b":
        return ~x.equals(0)
    if new.kind == "f":
        return x.apply("uitofp" if old == np.uint32 else "sitofp")
    if old.kind != "f":
        return wrap_to_dtype(x, new)
    if new.itemsize < 4:
        low, high = (x.graph.number(float(end)) for end in (np.iinfo(new).min, np.iinfo(new).max))
        x = _max_or_min(old, _max_or_min(old, x, low, True), high, False)
    return x.apply("fptoui" if new == np.uint32 else "fptosi")


def _max_or_min(dtype: np.dtype, a: Node, b: Node, largest: bool) -> Node:
    """Returns the maximum if `largest`, and else the minimum. NaN in either gives NaN."""
    if a.op == "const" and not math.isnan(a.value):
        a, b = b, a
    takes_b = less(dtype, a, b) if largest else less(dtype, b, a)
    if dtype.kind != "f":
        return takes_b.choose(b, a)
    if b.is_constant(0):  # -0 is the less of the two zeros
        if largest == (math.copysign(1, b.value) > 0):
            takes_b = a <= b if largest else b <= a
    elif b.op != "const":
        merged_bits = a.apply("bits").apply("and" if largest else "or", b.apply("bits"))
        a = a.equals(b).choose(merged_bits.apply("unbits"), a)
    return (takes_b | ~b.equals(b)).choose(b, a)


def _subtract(dtype: np.dtype, a: Node, b: Node) -> Node:
    difference = a - b
    if a.is_constant(0) and difference.op == "fneg":
        a.graph.from_zero.setdefault(difference, math.copysign(1, a.value) > 0)
    return difference


def _negate(dtype: np.dtype, x: Node) -> Node:
    x.graph.from_zero[-x] = False
    return -x


def with_exact_zero_sign(x: Node) -> Node:
    """Returns x with the right sign on a zero, for a use in which that sign shows.

    The graph computes 0 - x as the quicker -x, which gives -0 where the difference is +0.
    """
    return x.equals(0).choose(0.0, x) if x.graph.from_zero.get(x) else x


def _divide(dtype: np.dtype, a: Node, b: Node) -> Node:
    if dtype.kind == "f":
        return a / with_exact_zero_sign(b)
    if dtype.kind == "u":
        return b.equals(0).choose(-1, a.apply("udiv", b.equals(0).choose(1, b)))
    may_trap = b.equals(0) | b.equals(-1)  # the processor traps on these
    return may_trap.choose(b.equals(0).choose(-1, -a), a.apply("sdiv", may_trap.choose(1, b)))


def _shift(op: str, dtype: np.dtype, x: Node, by: Node) -> Node:
    width = 8 * dtype.itemsize
    x = wrap_to_dtype(x, np.dtype(f"{'i' if op == 'ashr' else 'u'}{dtype.itemsize}"))
    inside = by.apply("ult", width)
    shifted = x.apply(op, inside.choose(by, 31))
    return shifted if op == "ashr" else inside.choose(shifted, 0)


def _integer_power(x: Node, exponent: int) -> Node:
    if exponent < 0:
        return 1 / _integer_power(x, -exponent)
    if exponent < 2:
        return x if exponent else x.graph.constant(x.kind, 1)
    half = _integer_power(x, exponent // 2)
    return half * half * x if exponent % 2 else half * half


def _power(x: Node, y: Node) -> Node:
    if x.op != "const" and y.op == "const" and y.value in (-2, -1, 0, 1, 2, 3, 4):
        return _integer_power(1 / with_exact_zero_sign(x) if y.value < 0 else x, abs(int(y.value)))
    return with_exact_zero_sign(x).apply("powf", y)


def _sign(dtype: np.dtype, x: Node) -> Node:
    zero, one = (x.graph.constant(x.kind, value) for value in (0, 1))
    return less(dtype, zero, x).choose(one, less(dtype, x, zero).choose(-one, x))


def _graph_op(op: str) -> Callable[..., Node]:
    """Returns an entry of `SCALAR` that applies the graph's operation `op`."""
    return lambda dtype, x, *rest: x.apply(op, *rest)


# The primitives on single nodes. Each takes its first operand's type, then the operands.
SCALAR: dict[str, Callable[..., Node]] = {
    "add": lambda t, a, b: a | b if t.kind == "b" else a + b,
    "add_any": lambda t, a, b: a + b,
    "sub": _subtract,
    "mul": lambda t, a, b: a & b if t.kind == "b" else a * b,
    "div": _divide,
    "rem": lambda t, a, b: a.apply("fmod", b) if t.kind == "f" else a - _divide(t, a, b) * b,
    "neg": _negate,
    "abs": lambda t, x: abs(x),
    "sign": _sign,
    "max": lambda t, a, b: _max_or_min(t, a, b, True),
    "min": lambda t, a, b: _max_or_min(t, a, b, False),
    "clamp": lambda t, low, x, high: _max_or_min(t, _max_or_min(t, x, low, True), high, False),
    "square": lambda t, x: x * x,
    "one_minus_square": lambda t, x: (1 - x) * (1 + x),
    "fma": lambda t, a, b, c: a * b + c,
    "fmuladd": lambda t, a, b, c: a * b + c,
    "polynomial": lambda t, x, *terms: functools.reduce(lambda a, b: a * x + b, terms[::-1]),
    "rsqrt": lambda t, x: 1 / x.apply("sqrt"),
    "logistic": lambda t, x: 1 / (1 + (-x).apply("exp")),
    "log2": lambda t, x: x.apply("log") / math.log(2),
    "tan": lambda t, x: x.apply("sin") / x.apply("cos"),
    "atan": lambda t, x: x.apply("atan2", 1),
    "atan2": lambda t, y, x: with_exact_zero_sign(y).apply("atan2", with_exact_zero_sign(x)),
    "is_finite": lambda t, x: abs(x) < math.inf,
    "not": lambda t, x: ~x,
    "eq": lambda t, a, b: a.equals(b),
    "ne": lambda t, a, b: ~a.equals(b),
    "lt": less,
    "gt": lambda t, a, b: less(t, b, a),
    "le": lambda t, a, b: a <= b if t.kind == "f" else ~less(t, b, a),
    "ge": lambda t, a, b: a >= b if t.kind == "f" else ~less(t, a, b),
    "lt_to": lambda t, a, b: sort_key(t, a) < sort_key(t, b),
    "le_to": lambda t, a, b: sort_key(t, a) <= sort_key(t, b),
    "shift_left": lambda *args: _shift("shl", *args),
    "shift_right_logical": lambda *args: _shift("lshr", *args),
    "shift_right_arithmetic": lambda *args: _shift("ashr", *args),
    **{op: _graph_op(op) for op in ("and", "or", "xor", "sqrt", "floor", "ceil", "sin", "cos")},
    **{op: _graph_op(op) for op in ("asin", "acos", "exp", "expm1", "tanh", "log")},
    **{op: _graph_op(op) for op in ("log1p", "erf_inv")},
    **{op: _graph_op(op + "f") for op in ("sinh", "cosh", "asinh", "acosh", "atanh", "cbrt")},
    **{op: _graph_op(op + "f") for op in ("exp2", "erf", "erfc")},
}


def scalar(name: str, dtype: np.dtype) -> Callable[..., Node]:
    """Returns a primitive as a function of nodes. Its result must have its operands' type."""
    return lambda *args: wrap_to_dtype(SCALAR[name](dtype, *args), dtype)


def select(which: Node, cases: Sequence[Any]) -> Any:
    """Returns the case whose index is the node `which`, or the nearest if it is out of range."""
    if which.op == "const":
        return cases[min(max(which.value, 0), len(cases) - 1)]
    chosen = cases[0]
    for index, (last, case) in enumerate(itertools.pairwise(cases), start=1):
        mask = which >= index
        chosen = map_elements(
            lambda new, old, so_far, m: so_far if new is old else m.choose(new, so_far),
            case,
            last,
            chosen,
            mask,
        )
    return chosen


def _apply(equation: Any, *operands: Nodes) -> Nodes:
    operand_dtype, result_dtype = equation.invars[0].aval.dtype, equation.outvars[0].aval.dtype
    if not isinstance(operand_dtype, np.dtype):
        raise Unsupported("it compares random keys")
    function = SCALAR[equation.primitive.name]
    return map_elements(
        lambda *args: wrap_to_dtype(function(operand_dtype, *args), result_dtype), *operands
    )


def _select_n(equation: Any, which: Nodes, *cases: Nodes) -> Nodes:
    dtype = equation.invars[0].aval.dtype

    def select_one(which: Node, *options: Node) -> Node:
        if dtype.kind == "b":
            return which.choose(options[-1], options[0])
        return np.asarray(select(which, options)).item()

    return map_elements(
        select_one, which.reshape(which.shape + (1,) * (cases[0].ndim - which.ndim)), *cases
    )


def _convert(equation: Any, operand: Nodes) -> Nodes:
    old, new = equation.invars[0].aval.dtype, equation.outvars[0].aval.dtype
    return operand if old == new else map_elements(lambda x: convert(old, new, x), operand)


def _bitcast(equation: Any, operand: Nodes) -> Nodes:
    old, new = equation.invars[0].aval.dtype, equation.outvars[0].aval.dtype
    if old.itemsize != new.itemsize:
        raise Unsupported(f"it views {old} as {new}")
    if (old.kind == "f") == (new.kind == "f"):
        return map_elements(lambda x: wrap_to_dtype(x, new), operand)
    return map_elements(
        lambda x: with_exact_zero_sign(x).apply("bits" if old.kind == "f" else "unbits"), operand
    )


def _round(equation: Any, operand: Nodes) -> Nodes:
    op = "rint" if equation.params["rounding_method"].name == "TO_NEAREST_EVEN" else "round"
    return map_elements(lambda x: x.apply(op), operand)


def _integer_pow(equation: Any, operand: Nodes) -> Nodes:
    dtype, exponent = equation.outvars[0].aval.dtype, equation.params["y"]
    return map_elements(lambda x: wrap_to_dtype(_integer_power(x, exponent), dtype), operand)


def _pow(equation: Any, bases: Nodes, exponents: Nodes) -> Nodes:
    base, exponent = (var.aval.dtype for var in equation.invars)
    return map_elements(lambda x, y: _power(x, convert(exponent, base, y)), bases, exponents)


RULES: dict[str, Rule] = dict.fromkeys(SCALAR, _apply) | {
    "pow": _pow,
    "select_n": _select_n,
    "convert_element_type": _convert,
    "bitcast_convert_type": _bitcast,
    "round": _round,
    "integer_pow": _integer_pow,
}
