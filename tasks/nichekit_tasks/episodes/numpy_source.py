"""Writes a jaxpr as lines of NumPy."""

import string
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend import core

from nichekit import UserError
from nichekit_tasks.simd import jaxprs

_SAME_NAME = (
    "abs sign floor ceil exp exp2 expm1 log log1p sqrt cbrt square sin cos tan sinh cosh tanh"
)
_RENAMED = dict(
    neg="negative", max="maximum", min="minimum", pow="power", rem="fmod", is_finite="isfinite"
)
_RENAMED |= {
    f"a{name}": f"arc{name}" for name in ("sin", "cos", "tan", "tan2", "sinh", "cosh", "tanh")
}
_RENAMED |= {name: name for name in _SAME_NAME.split()}
_OPERATORS = {"add": "+", "add_any": "+", "sub": "-", "mul": "*", "and": "&", "or": "|", "xor": "^"}
_OPERATORS |= dict(eq="==", ne="!=", lt="<", le="<=", gt=">", ge=">=")
# {0}, {1}, ... are the operands, {all} lists them, and other names are the equation's parameters.
_FORMS = {
    **{name: f"np.{theirs}({{all}})" for name, theirs in _RENAMED.items()},
    **{name: f"{{0}} {sign} {{1}}" for name, sign in _OPERATORS.items()},
    **{f"reduce_{name}": f"np.{name}({{0}}, {{axes}})" for name in ("sum", "prod", "max", "min")},
    **{name: f"np.{name}({{0}}, {{axes[0]}})" for name in ("argmax", "argmin")},
    **{name: f"np.vectorize(math.{name}, [np.float32])({{0}})" for name in ("erf", "erfc")},
    **dict.fromkeys(("copy", "copy_p", "stop_gradient", "name"), "{0}"),
    **dict.fromkeys(("reshape", "squeeze"), "np.reshape({0}, {result})"),
    "not": "~{0}",
    "div": "np.divide({0}, {1}).astype(np.{kind})",
    "rsqrt": "1 / np.sqrt({0})",
    "logistic": "np.exp(-np.logaddexp(0, -{0}))",
    "integer_pow": "{0} ** {y}",
    "clamp": "np.clip({1}, {0}, {2})",
    "convert_element_type": "np.asarray({0}).astype(np.{kind})",
    "concatenate": "np.concatenate([{all}], {dimension})",
    "stack": "np.stack([{all}], {axis})",
    "transpose": "np.transpose({0}, {permutation})",
    "rev": "np.flip({0}, {dimensions})",
    "cumsum": "np.cumsum({0}, {axis})",
}
_SHUFFLES = ("gather", "slice", "dynamic_slice", "split", "unstack")


class Writer:
    """Collects `lines`, and the `arrays` that they name. What is constant is computed at once."""

    def __init__(self) -> None:
        self.lines: list[str] = []
        self.arrays: dict[str, np.ndarray] = {}

    def call(self, closed: Any, operands: Sequence[Any]) -> list[Any]:
        """Each operand and result is a variable's name, or an array."""
        jaxpr = closed.jaxpr
        known = dict(
            zip((*jaxpr.constvars, *jaxpr.invars), (*closed.consts, *operands), strict=True)
        )

        def fetch(atom: Any) -> Any:
            literal = isinstance(atom, core.Literal)
            return np.asarray(atom.val, atom.aval.dtype) if literal else known[atom]

        for equation in jaxpr.eqns:
            results = self._equation(equation, [fetch(atom) for atom in equation.invars])
            known.update(zip(equation.outvars, results, strict=True))
        return [fetch(atom) for atom in jaxpr.outvars]

    def name(self, value: Any) -> str:
        if isinstance(value, str):
            return value
        value = np.asarray(value)
        if value.ndim == 0 and np.isfinite(value):
            return f"np.{_kind(value.dtype)}({value})"
        self.arrays[name := f"W{len(self.arrays)}"] = value
        return name

    def _equation(self, equation: Any, operands: list[Any]) -> list[Any]:
        varying, name = [isinstance(x, str) for x in operands], equation.primitive.name
        if not any(varying):
            return jaxprs.bind(equation, operands)
        if (called := jaxprs.called_by(equation)) is not None:
            return self.call(called, operands)
        if name in _SHUFFLES and not any(varying[1:]):
            shape = equation.invars[0].aval.shape
            places = np.arange(np.prod(shape), dtype=equation.invars[0].aval.dtype).reshape(shape)
            picked = map(np.asarray, jaxprs.bind(equation, [places, *operands[1:]]))
            return [
                self._say(f"np.take({operands[0]}, {self.name(x.astype('i4'))})") for x in picked
            ]
        if name not in _FORMS | _SPELLED or equation.params.get("reverse"):
            raise UserError(
                f"The policy or `to_action` uses JAX's '{name}', which has no NumPy form here."
            )
        names, result = [self.name(x) for x in operands], equation.outvars[0].aval
        if name in _SPELLED:
            return [self._say(_SPELLED[name](equation, *names))]
        given = {key: _plain(value) for key, value in equation.params.items()}
        more = {"all": ", ".join(names), "result": result.shape, "kind": _kind(result.dtype)}
        return [self._say(_FORMS[name].format(*names, **given | more))]

    def _say(self, expression: str) -> str:
        self.lines.append(f"x{len(self.lines)} = {expression}")
        return f"x{len(self.lines) - 1}"


def literal(array: np.ndarray) -> str:
    """Source for an equal array. Each float has just the digits that give it back."""
    numbers = ", ".join(str(x) if np.isfinite(x) else f"float('{x}')" for x in array.flat)
    return f"np.array([{numbers}], np.{_kind(array.dtype)}).reshape({array.shape})"


def _kind(dtype: Any) -> str:
    if jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key) or np.dtype(dtype).kind not in "biuf":
        raise UserError(f"The policy uses the type {dtype}, which NumPy does not have.")
    return "bool_" if dtype == np.bool_ else str(dtype)


def _plain(value: Any) -> Any:
    numbers = isinstance(value, tuple) and all(isinstance(x, int | np.integer) for x in value)
    return tuple(map(int, value)) if numbers else value


def _broadcast(equation: Any, x: str) -> str:
    shape, kept = equation.outvars[0].aval.shape, equation.params["broadcast_dimensions"]
    sizes = dict(zip(kept, equation.invars[0].aval.shape, strict=True))
    padded = tuple(sizes.get(axis, 1) for axis in range(len(shape)))
    return f"np.broadcast_to(np.reshape({x}, {padded}), {shape})"


def _product(equation: Any, left: str, right: str) -> str:
    (summed, batch), letters = equation.params["dimension_numbers"], iter(string.ascii_letters)
    a, b = ([next(letters) for _ in atom.aval.shape] for atom in equation.invars)
    if not batch[0] and len(b) <= 2 and tuple(map(tuple, summed)) == ((len(a) - 1,), (0,)):
        return f"{left} @ {right}"
    for mine, theirs in (*zip(*summed, strict=True), *zip(*batch, strict=True)):
        b[theirs] = a[mine]
    result = [a[axis] for axis in batch[0]] + [x for x in a + b if (x in a) != (x in b)]
    return f"np.einsum('{''.join(a)},{''.join(b)}->{''.join(result)}', {left}, {right})"


def _select(equation: Any, which: str, *cases: str) -> str:
    return f"np.choose(np.asarray({which}, int), [{', '.join(cases)}], mode='clip')"


def _window(equation: Any, x: str, *starts: str) -> str:
    spans = zip(starts, equation.params["slice_sizes"], equation.invars[0].aval.shape, strict=True)
    rows = (
        f"np.clip({start}, 0, {whole - size}) + np.arange({size})" for start, size, whole in spans
    )
    return f"{x}[np.ix_({', '.join(rows)})]"


_SPELLED: dict[str, Callable[..., str]] = {
    "broadcast_in_dim": _broadcast,
    "dot_general": _product,
    "dynamic_slice": _window,
    "select_n": _select,
}
