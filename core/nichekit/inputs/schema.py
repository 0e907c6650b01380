"""The shapes and types of what the user's Python returns, for host tasks and the `Optimizer`.

A compiled loop needs fixed shapes, but plain Python declares none. So they are inferred from the
first valid result. An extra's type then widens as values arrive: from integers to floats, and from
numbers to objects. Each widening compiles the loop again.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from nichekit.engine import contracts
from nichekit.engine.errors import UserError
from nichekit.engine.types import Evaluation, Population, Tree
from nichekit.files import arrays, objects
from nichekit.files.objects import ObjectRefs, Objects
from nichekit.inputs import extras as conversions
from nichekit.inputs import numbers

_OBJECTS = "objects"


def is_valid(fitness: Any, descriptors: Any) -> Any:
    """Whether a result, or each row of a batch of them, is finite and so shows its shapes."""
    return np.isfinite(fitness) & np.isfinite(descriptors).all(-1)


@dataclass(frozen=True, eq=False)
class EvaluationSchema:
    """The length of a descriptor, and the names, shapes and types of the extras.

    Each of the `extras` is one individual's value, filled with zeros: a pytree of NumPy arrays, or
    `ObjectRefs` into the table that holds that extra's objects.
    """

    descriptor_size: int
    extras: Mapping[str, Tree]

    @classmethod
    def infer(
        cls, descriptor_size: int, columns: Mapping[str, Any], count: int
    ) -> "EvaluationSchema":
        """The narrowest schema for these extras, each a column of `count` values."""
        extras = {name: _convert(name, column, count, None) for name, column in columns.items()}
        return cls(descriptor_size, _zero_row(extras))

    @classmethod
    def of(cls, individuals: Population | Evaluation) -> "EvaluationSchema":
        """The schema of individuals that the engine or a `Result` holds."""
        return cls(individuals.descriptors.shape[1], _zero_row(individuals.extras))

    @classmethod
    def from_stored(
        cls, population: Mapping[str, Any], record: Mapping[str, Any] | None
    ) -> "EvaluationSchema":
        """The schema of a stored population's arrays, given what `to_record` saved, if anything."""
        return cls(population["descriptors"].shape[1], _zero_row(nest_extras(population, record)))

    def to_record(self) -> dict[str, Any]:
        """The schema as JSON. An extra in a pytree class of the user's own is recorded as None."""
        extras = {name: _entry_for(value) for name, value in self.extras.items()}
        return {"descriptor_size": self.descriptor_size, "extras": extras}

    def fit(
        self, columns: Mapping[str, Any], valid: np.ndarray
    ) -> tuple["EvaluationSchema", dict[str, Tree]]:
        """Converts extras to the engine's arrays, and returns the schema that holds them too.

        That is this very schema, unless a `valid` [n] row needs a wider type. Other names, or
        arrays of other shapes, are refused.
        """
        count = len(valid)
        if not valid.any():  # the extras of a failed evaluation are dropped anyway
            return self, dict(self.blank(count).extras)
        extras = {n: _convert(n, x, count, self.extras.get(n)) for n, x in columns.items()}
        if extras.keys() != self.extras.keys():
            raise self._mismatch(extras)
        for name, column in extras.items():
            if isinstance(column, ObjectRefs):
                continue
            if _row_shapes(column) != jax.tree.map(np.shape, self.extras[name]):
                raise self._mismatch(extras)
            extras[name] = _cast_or_widen(column, self.extras[name], valid)
        if _types(extras) == _types(self.extras):
            return self, extras
        return EvaluationSchema(self.descriptor_size, _zero_row(extras)), extras

    def widen(self, other: "EvaluationSchema") -> "EvaluationSchema":
        """This schema with the types that a stored run's extras had widened to, in `other`."""
        stored = arrays.by_name(dict(other.extras))

        def widen_extra(name: str, blank: Tree) -> Tree:
            if isinstance(blank, ObjectRefs):
                return blank
            if isinstance(stored.get(name), ObjectRefs):
                return stored[name]
            named = arrays.by_name({name: blank}).items()
            leaves = [x.astype(getattr(stored.get(path), "dtype", x.dtype)) for path, x in named]
            return jax.tree.unflatten(jax.tree.structure(blank), leaves)

        extras = {name: widen_extra(name, blank) for name, blank in self.extras.items()}
        return EvaluationSchema(self.descriptor_size, extras)

    def blank(self, count: int) -> Evaluation:
        """A batch of `count` evaluations of zeros, in the engine's types."""
        floats = jax.dtypes.canonicalize_dtype(float)
        row = np.zeros((), floats), np.zeros(self.descriptor_size, floats), dict(self.extras)
        return Evaluation(*jax.tree.map(lambda x: np.zeros((count, *x.shape), x.dtype), row))

    def matches(self, other: "EvaluationSchema") -> bool:
        """Whether a loop that was compiled for one schema can take evaluations of the other."""
        mine, theirs = ([x.shape for x in jax.tree.leaves(s.blank(0))] for s in (self, other))
        return mine == theirs and _types(self.extras) == _types(other.extras)

    def _mismatch(self, extras: Mapping[str, Tree]) -> UserError:
        before = {name: _row_shapes(x) for name, x in self.blank(1).extras.items()}
        now = {name: _row_shapes(x) for name, x in extras.items()}
        return UserError(
            f"Each individual's `extras` must be as before, {before}, not {now}. "
            "Give one whose length varies as nichekit.Objects."
        )


def nest_extras(population: Mapping[str, Any], record: Mapping[str, Any] | None) -> dict[str, Tree]:
    """Rebuilds the extras from a stored population's arrays, which have flat names.

    A schema's `record` gives their structure. Where there is none, or it does not fit, the
    structure is guessed from the names.
    """
    stored = {name: x for name, x in population.items() if name.startswith("extras/")}
    if record and None not in record["extras"].values():
        outline = record["extras"]  # a pytree with a text in place of each array
        names = list(arrays.by_name({"extras": outline}))
        if set(names) <= stored.keys():
            extras = jax.tree.unflatten(jax.tree.structure(outline), map(stored.pop, names))
            return extras | arrays.nested(stored).get("extras", {})
    return arrays.nested(stored).get("extras", {})


def _convert(name: str, column: Any, count: int, known: Tree) -> Tree:
    """Converts one extra's values to arrays if they allow it, and otherwise to references.

    `known` is the schema's entry for it, if there is one. An extra that has been objects stays so.
    """
    converted = None if isinstance(known, ObjectRefs) else conversions.as_numbers(column)
    if converted is not None:
        contracts.check_batch("extras", {name: converted}, count)
        fits = known is None or _row_shapes(converted) == jax.tree.map(np.shape, known)
        if fits or not _holds_plain_containers(column):
            return converted
    refs = conversions.to_refs(conversions.column_as_objects(name, column, count), known)
    contracts.check_batch("extras", {name: refs.words[..., 0]}, count)
    return refs


def _holds_plain_containers(column: Any) -> bool:
    """Whether its rows are Python's lists or dicts, whose sizes may vary as an array's may not."""
    if any(hasattr(leaf, "shape") for leaf in jax.tree.leaves(column)):
        return False
    return isinstance(column, dict) or any(isinstance(row, list | tuple) for row in column)


def _cast_or_widen(column: Tree, known: Tree, valid: np.ndarray) -> Tree:
    """Casts each array to its `known` type, or to a wider one if a valid row needs that."""

    def cast(values: np.ndarray, blank: np.ndarray) -> np.ndarray:
        return values.astype(numbers.smallest_common_dtype(blank.dtype, values[valid]))

    with np.errstate(invalid="ignore"):  # a failed evaluation's extras may be NaN
        return jax.tree.map(cast, column, known)


def _zero_row(extras: Mapping[str, Tree]) -> dict[str, Tree]:
    def zero(column: Any) -> Any:
        if isinstance(column, Objects):
            column = conversions.to_refs(column[:0], None)
        return jax.tree.map(lambda x: np.zeros(x.shape[1:], x.dtype), column)

    return jax.tree.map(zero, dict(extras), is_leaf=objects.is_objects)


def _row_shapes(column: Tree) -> Any:
    return _OBJECTS if isinstance(column, ObjectRefs) else jax.tree.map(_row_shape, column)


def _row_shape(column: Any) -> tuple[int, ...]:
    return column.shape[1:]


def _types(extras: Mapping[str, Tree]) -> Any:
    leaves, structure = jax.tree.flatten(dict(extras))
    return structure, [leaf.dtype for leaf in leaves]


def _entry_for(value: Tree) -> Any:
    """One extra as JSON: "objects", a type and shape such as "float32[3]", or a dict of those."""
    if isinstance(value, ObjectRefs):
        return _OBJECTS
    if isinstance(value, np.ndarray):
        return f"{jnp.dtype(value.dtype).name}{list(value.shape)}"
    if type(value) is dict and all(isinstance(key, str) for key in value):
        entries = {key: _entry_for(part) for key, part in value.items()}
        return None if None in entries.values() else entries
    return None
