"""Approximates sin, exp, log and other elementary functions by short polynomials.

A call to the C library for each lane would cost all that the engine gains. The coefficients are
minimax fits on the ranges named, lowest power first. docs/simd.md has each function's worst error.
"""

import math
from collections.abc import Callable, Sequence

from nichekit_tasks.simd.graph import Node

LARGEST_ANGLE = 1e5  # beyond it, `sin` and `cos` give NaN, and the caller turns to the C library
_LARGEST_QUOTIENT = 2.0**23  # and likewise for `fmod`

_SIN = (-0.166666538, 0.008332083, -0.000195043176)  # (sin(x) / x - 1) / x² in x², to pi / 4
_COS = (1.0, -0.5, 0.0416666195, -0.001388659, 2.43739742e-05)  # in x², to pi / 4
_ATAN = (  # (atan(x) / x - 1) / x² in x², to 1
    -0.333331674,
    0.199941367,
    -0.142142087,
    0.106789403,
    -0.0758057758,
    0.0435535312,
    -0.0165811777,
    0.00297458889,
)
# (asin(x) / x - 1) / x² in x², to 1 / 2
_ASIN = (0.166667536, 0.0749524161, 0.0454770997, 0.0241475999, 0.0422185659)
_EXPM1 = (0.5, 0.166665375, 0.0416662656, 0.0083672395, 0.00139475847)  # (e^x - 1 - x) / x²
_ATANH = (0.666667759, 0.399775267, 0.298721522)  # 2 (atanh(x) / x - 1) / x² in x², to 0.172
# M. Giles, "Approximating the erfinv function", which is also what JAX's normal numbers use.
_ERF_INV_CENTRE = (
    1.50140941,
    0.246640727,
    -0.00417768164,
    -0.00125372503,
    0.00021858087,
    -4.39150654e-06,
    -3.5233877e-06,
    3.43273939e-07,
    2.81022636e-08,
)
_ERF_INV_TAIL = (
    2.83297682,
    1.00167406,
    0.00943887047,
    -0.0076224613,
    0.00573950773,
    -0.00367342844,
    0.00134934322,
    0.000100950558,
    -0.000200214257,
)
# Constants as sums of 32-bit floats, so that taking away a multiple loses nothing.
_HALF_PI = (1.5707963705062866, -4.371138828673793e-08, -1.7151245100058819e-15)
_LOG_2 = (0.6931471824645996, -1.9046542121259336e-09)
_ROUNDER = 1.5 * 2**23  # adding it rounds to a whole number, which lands in the low bits
_SIGN = -(2**31)


def _polynomial(x: Node, coefficients: Sequence[float]) -> Node:
    total = x.graph.number(coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        total = total.apply("fma", x, coefficient)
    return total


def _odd_series(x: Node, square: Node, coefficients: Sequence[float]) -> Node:
    """Returns x + x³ p(x²), where p has these coefficients and `square` is x²."""
    return (x * square).apply("fma", _polynomial(square, coefficients), x)


def _reduce_range(x: Node, period: Sequence[float]) -> tuple[Node, Node]:
    """Returns the whole number n nearest to x / period, and the remainder x - n period."""
    shifted = x.apply("fma", 1 / sum(period), _ROUNDER)
    for part in period:
        x = (shifted - _ROUNDER).apply("fma", -part, x)
    return shifted.apply("bits") - x.graph.number(_ROUNDER).apply("bits"), x


def _flip_sign(size: Node, sign: Node) -> Node:
    """Returns `size`, negated where the top bit of the integer `sign` is set."""
    return (size.apply("bits") ^ (sign & _SIGN)).apply("unbits")


def _sine(x: Node, quarter_turns: int) -> Node:
    turns, rest = _reduce_range((abs(x) <= LARGEST_ANGLE).choose(x, math.nan), _HALF_PI)
    turns, square = turns + quarter_turns, rest * rest
    even = (turns & 1).equals(0)
    size = even.choose(_odd_series(rest, square, _SIN), _polynomial(square, _COS))
    return _flip_sign(size, turns.apply("shl", 30))


def _remainder(x: Node, y: Node) -> Node:
    """Returns C's `fmod` exactly, or NaN if the quotient is too large for that."""
    quotient = (abs(x) / abs(y)).apply("floor")
    rest = (-quotient).apply("fma", abs(y), abs(x))
    rest = (rest < 0).choose(rest + abs(y), rest)  # the division may have rounded up to a whole
    return _flip_sign((quotient < _LARGEST_QUOTIENT).choose(rest, math.nan), x.apply("bits"))


def _atan2(y: Node, x: Node) -> Node:
    steep = abs(x) < abs(y)
    small, large = steep.choose(abs(x), abs(y)), steep.choose(abs(y), abs(x))
    ratio = small.equals(large).choose(large.equals(0).choose(0.0, 1.0), small / large)
    angle = _odd_series(ratio, ratio * ratio, _ATAN)
    angle = steep.choose(math.pi / 2 - angle, angle)
    return _flip_sign((x.apply("bits") < 0).choose(math.pi - angle, angle), y.apply("bits"))


def _reduced_asin(x: Node) -> tuple[Node, Node]:
    """Returns a mask for |x| > 1 / 2, and an angle: acos |x| / 2 if it is set, else asin |x|."""
    outer = abs(x) > 0.5
    square = outer.choose(abs(x).apply("fma", -0.5, 0.5), x * x)
    return outer, _odd_series(outer.choose(square.apply("sqrt"), abs(x)), square, _ASIN)


def _asin(x: Node) -> Node:
    outer, angle = _reduced_asin(x)
    return _flip_sign(outer.choose(angle.apply("fma", -2.0, math.pi / 2), angle), x.apply("bits"))


def _acos(x: Node) -> Node:
    outer, angle = _reduced_asin(x)
    angle = outer.choose(angle + angle, math.pi / 2 - angle)
    return (x < 0).choose(math.pi - angle, angle)


def _split_exp(x: Node) -> tuple[Node, Node]:
    """Returns n and m, such that e^x is 2^n (1 + m)."""
    power, rest = _reduce_range(x, _LOG_2)
    return power, (rest * rest).apply("fma", _polynomial(rest, _EXPM1), rest)


def _two_to(power: Node) -> Node:
    return (power + 127).apply("shl", 23).apply("unbits")


def _clip(x: Node, low: float, high: float) -> Node:
    x = (x < low).choose(low, x)
    return (x > high).choose(high, x)


def _exp(x: Node) -> Node:
    power, excess = _split_exp(_clip(x, -90.0, 90.0))
    half = power.apply("ashr", 1)  # in two factors, as 2^n itself may be out of range
    return (excess + 1) * _two_to(half) * _two_to(power - half)


def _small_expm1(x: Node) -> Node:
    power, excess = _split_exp(x)
    return excess.apply("fma", _two_to(power), _two_to(power) - 1)


def _expm1(x: Node) -> Node:
    return (abs(x) < 20.0).choose(_small_expm1(x), _exp(x) - 1)


def _tanh(x: Node) -> Node:
    expm1_of_2x = _small_expm1((abs(x) > 10.0).choose(10.0, abs(x)) * 2)
    return _flip_sign(expm1_of_2x / (expm1_of_2x + 2), x.apply("bits"))


def _log(x: Node) -> Node:
    # x is 2^power times a number between the roots of 1 / 2 and 2.
    bits = x.apply("bits")
    power = (bits - x.graph.number(math.sqrt(0.5)).apply("bits")).apply("ashr", 23)
    excess = (bits - power.apply("shl", 23)).apply("unbits") - 1
    ratio = excess / (excess + 2)
    square = ratio * ratio
    near_one = ratio.apply("fma", square.apply("fma", _polynomial(square, _ATANH), -excess), excess)
    value = power.apply("sitofp").apply("fma", _LOG_2[0], near_one)
    edge = x.equals(0).choose(-math.inf, (x > 0).choose(x, math.nan))
    return ((x > 0) & (x < math.inf)).choose(value, edge)


def _log1p(x: Node) -> Node:
    one_plus_x = x + 1
    lost = (x - (one_plus_x - 1)) / one_plus_x  # what rounding the sum took from the logarithm
    return _log(one_plus_x) + ((x > -1.0) & (x < 1e7)).choose(lost, 0.0)


def _erf_inv(x: Node) -> Node:
    w = -_log1p(-(x * x))
    centre, tail = (
        _polynomial(w - 2.5, _ERF_INV_CENTRE),
        _polynomial(w.apply("sqrt") - 3, _ERF_INV_TAIL),
    )
    return abs(x).equals(1).choose(math.inf, (w < 5.0).choose(centre, tail)) * x


FUNCTIONS: dict[str, Callable[..., Node]] = {
    "indicator": lambda mask: mask.choose(1.0, 0.0),
    "sin": lambda x: _sine(x, 0),
    "cos": lambda x: _sine(x, 1),
    "fmod": _remainder,
    "asin": _asin,
    "acos": _acos,
    "atan2": _atan2,
    "exp": _exp,
    "expm1": _expm1,
    "tanh": _tanh,
    "log": _log,
    "log1p": _log1p,
    "erf_inv": _erf_inv,
}
