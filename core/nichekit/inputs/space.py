"""`Space`, which describes the genotypes of a problem in the user's own names and units."""

import functools
import math
import numbers
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from nichekit.engine import require
from nichekit.engine.errors import UserError, shown
from nichekit.inputs import parameters
from nichekit.inputs.parameters import Choice, Parameter

Columns = dict[str, Any]  # an array [n, ...] for each parameter, as the engine holds them


class Designs(list[dict[str, Any]]):
    """A list of genotypes in the user's words. `designs["name"]` is an array of that parameter."""

    def __getitem__(self, which: Any) -> Any:
        if not isinstance(which, str):
            taken = super().__getitem__(which)
            return Designs(taken) if isinstance(which, slice) else taken
        values = [design[which] for design in self]
        if len({type(value) for value in values}) > 1 or (values and type(values[0]) is tuple):
            return np.fromiter(values, object, len(values))
        return np.array(values)


class Space:
    """The parameters of a problem, by name. No genotype ever leaves it.

    A tuple `(low, high)` is a real number, a `range` is a whole number, and a list is a choice,
    whose options have no order. `Space.log` and `Space.array` make the other kinds. A name that
    is no keyword, such as `"span (m)"`, can be given in a dict.

    Plain Python gets each genotype as a dict of Python values, and of NumPy arrays for the arrays.
    JAX, and `population.genotypes`, have a dict of arrays in which a choice is its index.
    """

    def __init__(self, named: Mapping[str, Any] | None = None, /, **others: Any) -> None:
        if not isinstance(named, Mapping | None):
            raise UserError(f"Name each parameter, as in Space(x=(0, 1)), not {shown(named)}.")
        if twice := (named or {}).keys() & others.keys():
            raise UserError(f"The parameter {min(twice)!r} is given twice.")
        if not (given := {**(named or {}), **others}):
            raise UserError("A Space needs a parameter, as in Space(x=(0, 1)).")
        for name in given:
            if not (isinstance(name, str) and name and name == name.strip() and name.isprintable()):
                raise UserError(f"{name!r} cannot name a parameter. Use a plain text.")
        self._parameters = {str(n): parameters.parse(f"`{n}`", x) for n, x in given.items()}
        columns = [column for name in given for column in self.column_names(name)]
        if len(set(columns)) < len(columns):
            clash = next(column for column in columns if columns.count(column) > 1)
            raise UserError(f"Two parameters would have a column named {clash!r}. Rename one.")

    @staticmethod
    def log(low: float, high: float) -> Any:
        """A real number above 0, for which each factor of ten counts the same."""
        return parameters.real("Space.log", (low, high), log=True)

    @staticmethod
    def array(shape: int | Sequence[int], entry: Any) -> Any:
        """An array of this shape. `entry` says what each entry may be, as for any parameter."""
        sizes = tuple(shape) if isinstance(shape, Sequence) else (shape,)
        for size in sizes or [shape]:
            require.count("shape", size, least=1)
        parameter = parameters.parse("An array's entry", entry)
        return replace(parameter, shape=(*map(int, sizes), *parameter.shape))

    @property
    def names(self) -> tuple[str, ...]:
        """The parameters' names, in the order in which they were given."""
        return tuple(self._parameters)

    def __repr__(self) -> str:
        pairs = (f"{name!r}: {self.notation(name)}" for name in self._parameters)
        return f"Space({{{', '.join(pairs)}}})"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Space) and self.to_record() == other.to_record()

    def __hash__(self) -> int:
        return hash(frozenset(self._parameters))

    def sample(self, key: Array, count: int) -> Columns:
        """Draws `count` genotypes uniformly, as arrays. This is the task's `init`."""
        return self.from_shares(jax.random.uniform(key, (count, len(self.levels))))

    def clip(self, genotypes: Columns) -> Columns:
        """Moves each value of a batch to the nearest one that the space has."""
        return {name: kind.clip(genotypes[name]) for name, kind in self._parameters.items()}

    def decode(self, genotypes: Columns) -> Designs:
        """Turns a batch of arrays, such as `population.genotypes`, into dicts in your own words."""
        columns = [
            [row.copy() for row in values] if values.ndim > 1 else values.tolist()
            for values in self.in_words(genotypes).values()
        ]
        rows = zip(*columns, strict=True)
        return Designs(dict(zip(self._parameters, row, strict=True)) for row in rows)

    def encode(self, designs: Sequence[Mapping[str, Any]], clip: bool = False) -> Columns:
        """Undoes `decode`. A value outside the space is refused, unless `clip` can move it in."""
        for design in designs:
            if not isinstance(design, Mapping):
                raise UserError(f"A design is a dict of {list(self.names)}, not {shown(design)}.")
            if odd := design.keys() ^ self._parameters.keys():
                name = min(odd, key=str)
                verb = "lacks" if name in self._parameters else "has the unknown parameter"
                raise UserError(f"A design {verb} {name!r}. The space has {list(self.names)}.")
        return {
            name: np.array(
                [_encoded(name, kind, design[name], kind.shape, clip) for design in designs],
                kind.dtype,
            ).reshape(len(designs), *kind.shape)
            for name, kind in self._parameters.items()
        }

    # What follows is for operators and tables. A *gene* is a parameter, or an entry of an array.

    def to_shares(self, genotypes: Columns) -> Array:
        """How far along its range each gene lies, from 0 to 1, as rows [n, genes]."""
        parts = [kind.to_shares(genotypes[name]) for name, kind in self._sorted]
        return jnp.hstack([part.reshape(len(part), -1) for part in parts])

    def from_shares(self, shares: Array) -> Columns:
        """Undoes `to_shares`. A share outside 0..1 gives the nearest end of the range."""
        ends = np.cumsum([math.prod(kind.shape) for _, kind in self._sorted])
        parts = jnp.split(jnp.clip(shares, 0, 1), ends[:-1], axis=1)
        return {
            name: kind.from_shares(part.reshape(len(part), *kind.shape))
            for (name, kind), part in zip(self._sorted, parts, strict=True)
        }

    @property
    def levels(self) -> np.ndarray:
        """How many values each gene can take [genes], with 0 for a real number."""
        return self._for_each_gene([kind.levels for _, kind in self._sorted])

    @property
    def unordered(self) -> np.ndarray:
        """Whether each gene is a choice [genes]."""
        return self._for_each_gene([isinstance(kind, Choice) for _, kind in self._sorted])

    def in_words(self, genotypes: Columns) -> dict[str, np.ndarray]:
        """A batch with each choice in place of its index, and the parameters in their order."""
        kinds = self._parameters.items()
        return {name: kind.to_user(np.asarray(genotypes[name])) for name, kind in kinds}

    def column_names(self, name: str) -> list[str]:
        """What a table calls a parameter's genes: `name`, or `name_0_0`, `name_0_1` and so on."""
        shape = self._parameters[name].shape
        return ["_".join([name, *map(str, index)]) for index in np.ndindex(shape)]

    def notation(self, name: str) -> str:
        """A parameter as a program would write it."""
        kind = self._parameters[name]
        return f"Space.array({kind.shape}, {kind})" if kind.shape else str(kind)

    def to_record(self) -> dict[str, Any]:
        """The space as JSON."""
        return {
            name: kind.to_record() | ({"shape": list(kind.shape)} if kind.shape else {})
            for name, kind in self._parameters.items()
        }

    @classmethod
    def from_record(cls, record: Mapping[str, Any]) -> "Space":
        """Undoes `to_record`."""
        return cls({name: parameters.from_record(entry) for name, entry in record.items()})

    def definition(self) -> dict[str, Any]:
        """What decides this object's results, for a run's provenance."""
        return self.to_record()

    @functools.cached_property
    def _sorted(self) -> list[tuple[str, Parameter]]:
        """The parameters in the order of a pytree's leaves, which is that of the genes."""
        return sorted(self._parameters.items())

    def _for_each_gene(self, values: Sequence[Any]) -> np.ndarray:
        return np.repeat(values, [math.prod(kind.shape) for _, kind in self._sorted])


def _encoded(name: str, kind: Parameter, value: Any, shape: tuple[int, ...], clip: bool) -> Any:
    """One of the user's values as the engine's number, or as nested lists of those."""
    value = value.tolist() if hasattr(value, "tolist") else value
    if shape:
        if not (isinstance(value, list | tuple) and len(value) == shape[0]):
            raise UserError(f"`{name}` must be an array of shape {kind.shape}.")
        return [_encoded(name, kind, part, shape[1:], clip) for part in value]
    if clip and isinstance(value, numbers.Real) and math.isfinite(value):
        value = kind.nearest(value)
    if (number := kind.from_user(value)) is None:
        raise UserError(f"`{name}` is {shown(value)}, which is outside its space, {kind}.")
    return number
