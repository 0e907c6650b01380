"""Lists the operations on scalars: what each computes, and how it is written in LLVM.

Every value has 32 bits. A boolean is an integer mask, -1 for true and 0 for false, as vector
comparisons give it. Whether an integer is signed depends on the operation.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

FLOAT, INT = "float", "i32"


class Unsupported(ValueError):
    """The SIMD engine cannot run this function. The message says why."""


def why_compiling_failed(error: Exception) -> str:
    if isinstance(error, Unsupported):
        return str(error)
    return f"compiling it failed with {error!r:.200}"  # a later JAX may change a primitive


class Operation(NamedTuple):
    """One operation. `fold` computes it on constants, and `code` is its LLVM instruction.

    In `code`, {0}, {1} and {2} are the arguments, {F} and {I} are the float and the integer vector
    type, and {N} is the number of lanes.
    """

    kind: str  # of the result
    fold: Callable[..., Any]
    code: str = ""  # empty for a function that `approximations` spells out


def unsigned(value: int) -> int:
    return value & 0xFFFFFFFF


def _intrinsic(name: str, arguments: int = 1) -> str:
    listed = ", ".join(f"{{F}} {{{i}}}" for i in range(arguments))
    return f"call {{F}} @llvm.{name}.v{{N}}f32({listed})"


def _saturating_cast(low: int, high: int) -> Callable[[float], int]:
    return lambda x: 0 if math.isnan(x) else int(min(max(x, low), high))


def _quotient(a: int, b: int) -> int:
    return int(a / b) if b else -1


def _erf_inv(x: float) -> float:
    from scipy import special

    return special.erfinv(x)


OPERATIONS = {
    "fadd": Operation(FLOAT, lambda a, b: a + b, "fadd {F} {0}, {1}"),
    "fsub": Operation(FLOAT, lambda a, b: a - b, "fsub {F} {0}, {1}"),
    "fmul": Operation(FLOAT, lambda a, b: a * b, "fmul {F} {0}, {1}"),
    "fdiv": Operation(FLOAT, np.divide, "fdiv {F} {0}, {1}"),
    "fneg": Operation(FLOAT, lambda a: -a, "fneg {F} {0}"),
    "fma": Operation(FLOAT, lambda a, b, c: a * b + c, _intrinsic("fma", 3)),
    "fabs": Operation(FLOAT, abs, _intrinsic("fabs")),
    "sqrt": Operation(FLOAT, np.sqrt, _intrinsic("sqrt")),
    "floor": Operation(FLOAT, np.floor, _intrinsic("floor")),
    "ceil": Operation(FLOAT, np.ceil, _intrinsic("ceil")),
    "rint": Operation(FLOAT, np.rint, _intrinsic("roundeven")),
    "round": Operation(FLOAT, lambda a: np.trunc(a + math.copysign(0.5, a)), _intrinsic("round")),
    "flt": Operation(INT, lambda a, b: -(a < b), "fcmp olt {F} {0}, {1}"),
    "fle": Operation(INT, lambda a, b: -(a <= b), "fcmp ole {F} {0}, {1}"),
    "feq": Operation(INT, lambda a, b: -(a == b), "fcmp oeq {F} {0}, {1}"),
    "bits": Operation(INT, lambda a: np.float32(a).view(np.int32), "bitcast {F} {0} to {I}"),
    "unbits": Operation(FLOAT, lambda a: np.int32(a).view(np.float32), "bitcast {I} {0} to {F}"),
    "sitofp": Operation(FLOAT, float, "sitofp {I} {0} to {F}"),
    "uitofp": Operation(FLOAT, lambda a: float(unsigned(a)), "uitofp {I} {0} to {F}"),
    "fptosi": Operation(INT, _saturating_cast(-(2**31), 2**31 - 1), "fptosi {F} {0} to {I}"),
    "fptoui": Operation(
        INT, _saturating_cast(0, 2**32 - 1), "call {I} @llvm.fptoui.sat.v{N}i32.v{N}f32({F} {0})"
    ),
    "add": Operation(INT, lambda a, b: a + b, "add {I} {0}, {1}"),
    "sub": Operation(INT, lambda a, b: a - b, "sub {I} {0}, {1}"),
    "mul": Operation(INT, lambda a, b: a * b, "mul {I} {0}, {1}"),
    # LLVM leaves a zero divisor and a shift by 32 or more undefined, so callers rule them out.
    "sdiv": Operation(INT, _quotient, "sdiv {I} {0}, {1}"),
    "udiv": Operation(INT, lambda a, b: _quotient(unsigned(a), unsigned(b)), "udiv {I} {0}, {1}"),
    "shl": Operation(INT, lambda a, b: a << b, "shl {I} {0}, {1}"),
    "lshr": Operation(INT, lambda a, b: unsigned(a) >> b, "lshr {I} {0}, {1}"),
    "ashr": Operation(INT, lambda a, b: a >> b, "ashr {I} {0}, {1}"),
    "and": Operation(INT, lambda a, b: a & b, "and {I} {0}, {1}"),
    "or": Operation(INT, lambda a, b: a | b, "or {I} {0}, {1}"),
    "xor": Operation(INT, lambda a, b: a ^ b, "xor {I} {0}, {1}"),
    "slt": Operation(INT, lambda a, b: -(a < b), "icmp slt {I} {0}, {1}"),
    "ult": Operation(INT, lambda a, b: -(unsigned(a) < unsigned(b)), "icmp ult {I} {0}, {1}"),
    "eq": Operation(INT, lambda a, b: -(a == b), "icmp eq {I} {0}, {1}"),
    "indicator": Operation(FLOAT, lambda mask: -mask),  # 1 or 0
    "fmod": Operation(FLOAT, np.fmod),
    "sin": Operation(FLOAT, np.sin),
    "cos": Operation(FLOAT, np.cos),
    "asin": Operation(FLOAT, np.arcsin),
    "acos": Operation(FLOAT, np.arccos),
    "atan2": Operation(FLOAT, np.arctan2),
    "exp": Operation(FLOAT, np.exp),
    "expm1": Operation(FLOAT, np.expm1),
    "tanh": Operation(FLOAT, np.tanh),
    "log": Operation(FLOAT, np.log),
    "log1p": Operation(FLOAT, np.log1p),
    "erf_inv": Operation(FLOAT, _erf_inv),
}

# These are rare in simulators, so each lane calls the C library's function of this name.
LIBRARY: dict[str, Callable[..., Any]] = {
    "sinf": np.sin,
    "cosf": np.cos,
    "powf": np.power,
    "fmodf": np.fmod,
    "sinhf": np.sinh,
    "coshf": np.cosh,
    "asinhf": np.arcsinh,
    "acoshf": np.arccosh,
    "atanhf": np.arctanh,
    "cbrtf": np.cbrt,
    "exp2f": np.exp2,
    "erff": math.erf,
    "erfcf": math.erfc,
}
LIBRARY_ARGUMENTS = dict.fromkeys(LIBRARY, 1) | {"powf": 2, "fmodf": 2}
OPERATIONS |= {name: Operation(FLOAT, fold) for name, fold in LIBRARY.items()}
COMMUTATIVE = frozenset({"fadd", "fmul", "feq", "add", "mul", "and", "or", "xor", "eq"})
