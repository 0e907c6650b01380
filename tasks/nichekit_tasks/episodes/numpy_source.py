"""Translates a jaxpr into lines of Python that use NumPy, for an exported policy."""

import string
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend import core

from nichekit import UserError
from nichekit_tasks.simd import jaxprs

_SAME_NAME = (
    "abs sign floor ceil exp exp2 expm1 log log2 log1p sqrt cbrt square sin cos tan sinh cosh tanh"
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
_TEMPLATES = {
    **{name: f"np.{numpy_name}({{all}})" for name, numpy_name in _RENAMED.items()},
    **{name: f"{{0}} {sign} {{1}}" for name, sign in _OPERATORS.items()},
    **{f"reduce_{name}": f"np.{name}({{0}}, {{axes}})" for name in ("sum", "prod", "max", "min")},
    **{name: f"np.{name}({{0}}, {{axes[0]}})" for name in ("argmax", "argmin")},
    **{name: f"np.vectorize(math.{name}, [np.float32])({{0}})" for name in ("erf", "erfc")},
    **dict.fromkeys(("copy", "copy_p", "stop_gradient", "name"), "{0}"),
    "squeeze": "np.reshape({0}, {result})",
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
_INDEXING = ("gather", "slice", "dynamic_slice", "split", "unstack")


class Writer:
    """Collects `lines` of source, and the constant `arrays` that they name.

    An equation whose operands are all constant is computed at once, and gets no line.
    """

    def __init__(self) -> None:
        self.lines: list[str] = []
        self.arrays: dict[str, np.ndarray] = {}

    def call(self, closed: Any, operands: Sequence[Any]) -> list[Any]:
        """Writes the lines of a closed jaxpr, and returns its results.

        Each operand and each result is either a variable's name or a constant array.
        """
        jaxpr = closed.jaxpr
        values = dict(
            zip((*jaxpr.constvars, *jaxpr.invars), (*closed.consts, *operands), strict=True)
        )

        def fetch(atom: Any) -> Any:
            literal = isinstance(atom, core.Literal)
            return np.asarray(atom.val, atom.aval.dtype) if literal else values[atom]

        for equation in jaxpr.eqns:
            results = self._write_equation(equation, [fetch(atom) for atom in equation.invars])
            values.update(zip(equation.outvars, results, strict=True))
        return [fetch(atom) for atom in jaxpr.outvars]

    def name(self, value: Any) -> str:
        """Returns the source that stands for a value. An array is added to `arrays` and named."""
        if isinstance(value, str):
            return value
        value = np.asarray(value)
        if value.ndim == 0 and np.isfinite(value):
            return f"np.{dtype_name(value.dtype)}({value})"
        self.arrays[name := f"W{len(self.arrays)}"] = value
        return name

    def _write_equation(self, equation: Any, operands: list[Any]) -> list[Any]:
        varying, name = [isinstance(x, str) for x in operands], equation.primitive.name
        if not any(varying):
            return jaxprs.bind(equation, operands)
        if (called := jaxprs.called_by(equation)) is not None:
            return self.call(called, operands)
        if name in _INDEXING and not any(varying[1:]):
            shape = equation.invars[0].aval.shape
            indices = np.arange(np.prod(shape), dtype=np.int32).reshape(shape)
            if "fill_value" in equation.params:  # which has the type of the operand
                equation = equation.replace(params=equation.params | {"fill_value": -1})
            picked = list(map(np.asarray, jaxprs.bind(equation, [indices, *operands[1:]])))
            if any((x < 0).any() for x in picked):
                raise UserError("The policy reads an array beyond its end.")
            return [self._assign(f"np.take({operands[0]}, {self.name(x)})") for x in picked]
        if name not in _TEMPLATES | _TRANSLATORS or equation.params.get("reverse"):
            raise UserError(
                f"The policy or `to_action` uses JAX's '{name}', which has no NumPy form here."
            )
        names, result = [self.name(x) for x in operands], equation.outvars[0].aval
        if name in _TRANSLATORS:
            return [self._assign(_TRANSLATORS[name](equation, *names))]
        params = {key: _with_python_ints(value) for key, value in equation.params.items()}
        placeholders = {
            "all": ", ".join(names),
            "result": result.shape,
            "kind": dtype_name(result.dtype),
        }
        return [self._assign(_TEMPLATES[name].format(*names, **params | placeholders))]

    def _assign(self, expression: str) -> str:
        """Adds a line that assigns the expression to a new variable, and returns its name."""
        self.lines.append(f"x{len(self.lines)} = {expression}")
        return f"x{len(self.lines) - 1}"


def literal(array: np.ndarray) -> str:
    """Returns source for an equal array. Each float has just the digits that give it back."""
    numbers = ", ".join(str(x) if np.isfinite(x) else f"float('{x}')" for x in array.flat)
    return f"np.array([{numbers}], np.{dtype_name(array.dtype)}).reshape({array.shape})"


def dtype_name(dtype: Any) -> str:
    if jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key) or np.dtype(dtype).kind not in "biuf":
        raise UserError(f"The policy uses the type {dtype}, which NumPy does not have.")
    return "bool_" if dtype == np.bool_ else str(dtype)


def _with_python_ints(value: Any) -> Any:
    """Turns a tuple of NumPy integers into Python's, which print as plain numbers."""
    is_integer_tuple = isinstance(value, tuple) and all(
        isinstance(x, int | np.integer) for x in value
    )
    return tuple(map(int, value)) if is_integer_tuple else value


def _broadcast(equation: Any, x: str) -> str:
    shape, kept = equation.outvars[0].aval.shape, equation.params["broadcast_dimensions"]
    sizes = dict(zip(kept, equation.invars[0].aval.shape, strict=True))
    padded = tuple(sizes.get(axis, 1) for axis in range(len(shape)))
    return f"np.broadcast_to(np.reshape({x}, {padded}), {shape})"


def _dot_general(equation: Any, left: str, right: str) -> str:
    (summed, batch), letters = equation.params["dimension_numbers"], iter(string.ascii_letters)
    a, b = ([next(letters) for _ in atom.aval.shape] for atom in equation.invars)
    if not batch[0] and len(b) <= 2 and tuple(map(tuple, summed)) == ((len(a) - 1,), (0,)):
        return f"{left} @ {right}"
    for left_axis, right_axis in (*zip(*summed, strict=True), *zip(*batch, strict=True)):
        b[right_axis] = a[left_axis]
    result = [a[axis] for axis in batch[0]] + [x for x in a + b if (x in a) != (x in b)]
    return f"np.einsum('{''.join(a)},{''.join(b)}->{''.join(result)}', {left}, {right})"


def _reshape(equation: Any, x: str) -> str:
    if order := equation.params.get("dimensions"):
        x = f"np.transpose({x}, {_with_python_ints(tuple(order))})"
    return f"np.reshape({x}, {equation.outvars[0].aval.shape})"


def _select(equation: Any, which: str, *cases: str) -> str:
    return f"np.choose(np.asarray({which}, int), [{', '.join(cases)}], mode='clip')"


def _dynamic_slice(equation: Any, x: str, *starts: str) -> str:
    spans = zip(starts, equation.params["slice_sizes"], equation.invars[0].aval.shape, strict=True)
    rows = (
        f"np.clip({start}, 0, {length - size}) + np.arange({size})" for start, size, length in spans
    )
    return f"{x}[np.ix_({', '.join(rows)})]"


# These primitives need more than a template. Each function returns a NumPy expression.
_TRANSLATORS: dict[str, Callable[..., str]] = {
    "broadcast_in_dim": _broadcast,
    "dot_general": _dot_general,
    "dynamic_slice": _dynamic_slice,
    "reshape": _reshape,
    "select_n": _select,
}
