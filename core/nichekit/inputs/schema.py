"""The shapes and types of what the user's Python returns, for host tasks and the `Optimizer`.

A compiled loop needs fixed shapes, but plain Python declares none. So they are inferred from the
first valid result. An extra's type then widens as values arrive: from integers to floats, and from
numbers to objects, which can also be None where it is missing. Each widening compiles the loop
again.
"""

import contextlib
import logging
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import numpy as np

from nichekit.engine import contracts
from nichekit.engine.errors import UserError
from nichekit.engine.feasibility import VIOLATION
from nichekit.engine.types import Evaluation, Population, Tree
from nichekit.files import arrays, objects, structure
from nichekit.files.objects import ObjectRefs, Objects
from nichekit.inputs import extras as conversions
from nichekit.inputs import numbers

_log = logging.getLogger("nichekit")
_MOST_ADDED_NAMES = 256


def is_valid(fitness: Any, descriptors: Any) -> Any:
    """Whether a result, or each row of a batch of them, is finite in JAX's floats."""
    largest = np.finfo(jax.dtypes.canonicalize_dtype(float)).max
    return (np.abs(fitness) <= largest) & (np.abs(descriptors) <= largest).all(-1)


@dataclass
class _Learned:
    """What is known of the extras beyond their types. A schema hands it on to wider ones."""

    large_integers: set[str] = field(default_factory=set)  # those that must not become floats
    computed_with: set[str] = field(default_factory=set)  # those that must not become objects
    warned_of: set[str] = field(default_factory=set)


@dataclass(frozen=True, eq=False)
class EvaluationSchema:
    """The length of a descriptor, and the names, shapes and types of the extras.

    Each of the `extras` is one individual's value, filled with zeros: a pytree of NumPy arrays, or
    `ObjectRefs` into the table that holds that extra's objects. `descriptor_names` is empty unless
    the user's descriptors have names.
    """

    descriptor_size: int
    extras: Mapping[str, Tree]
    descriptor_names: tuple[str, ...] = ()
    _learned: _Learned = field(default_factory=_Learned)

    @classmethod
    def infer(
        cls, size: int, columns: Mapping[str, Any], count: int, names: tuple[str, ...] = ()
    ) -> "EvaluationSchema":
        """The narrowest schema for descriptors of this size and extras of `count` values each."""
        extras = {}
        for name, column in columns.items():
            if (converted := _as_arrays(name, column, count)) is None:
                extras[name] = _as_refs(name, column, count, None)
            else:
                extras[name] = jax.tree.map(lambda x: numbers.to_jax_dtype("extras", x), converted)
        _require_storable(extras)
        return cls(size, _zero_row(extras), names)

    @classmethod
    def of(cls, individuals: Population, names: Sequence[str] = ()) -> "EvaluationSchema":
        """The schema of individuals that the engine or a `Result` holds, or that were stored."""
        extras = individuals.extras
        large = {name for name, x in extras.items() if conversions.has_large_integers(x)}
        size = individuals.descriptors.shape[1]
        return cls(size, _zero_row(extras), tuple(names), _Learned(large))

    def to_record(self) -> dict[str, Any]:
        """The schema as JSON."""
        extras = structure.outline(dict(self.extras))
        return {"descriptor_size": self.descriptor_size, "extras": extras}

    def fit(
        self, columns: Mapping[str, Any], valid: np.ndarray, constrained: bool = False
    ) -> tuple["EvaluationSchema", dict[str, Tree]]:
        """Converts extras to the engine's arrays, and returns the schema that holds them too.

        That is this very schema, unless a `valid` [n] row needs a wider type or a new name. In a
        `constrained` search, a result with no `violation` has one of 0.
        """
        if not valid.any():  # the extras of a failed evaluation are dropped anyway
            return self, dict(self.blank(len(valid)).extras)
        if constrained:
            columns = self._with_violations(columns, len(valid))
            if VIOLATION in columns and VIOLATION not in self.extras:
                first = self.infer(0, {VIOLATION: columns[VIOLATION]}, len(valid)).extras
                return replace(self, extras={**self.extras, **first}).fit(columns, valid, True)
        if columns.keys() != self.extras.keys():
            columns = self._regrouped(columns)
        names = {**self.extras, **columns}
        if len(names) > max(len(self.extras), len(columns), _MOST_ADDED_NAMES):
            raise UserError(
                f"The extras have had over {_MOST_ADDED_NAMES} names. Put those that vary in one "
                "extra that is a dict."
            )
        extras = {name: self._fit_column(name, columns, valid) for name in names}
        if len(extras) > len(self.extras):
            _require_storable(extras)
        elif _types(extras) == _types(self.extras):
            return self, extras
        return replace(self, extras=_zero_row(extras)), extras

    def widen(self, stored: "EvaluationSchema") -> "EvaluationSchema":
        """This schema with the types and the names that a stored run's extras had widened to."""
        leaves, extras = arrays.by_name(dict(stored.extras)), {}
        for name, blank in self.extras.items():  # whose pytrees and tables are the live ones
            paths = arrays.by_name({name: blank})
            if isinstance(blank, ObjectRefs):
                if isinstance(leaves.get(str(name)), ObjectRefs):
                    extras[name] = blank
            elif paths and all(isinstance(leaves.get(path), np.ndarray) for path in paths):
                extras[name] = jax.tree.unflatten(jax.tree.structure(blank), map(leaves.get, paths))
            elif isinstance(leaves.get(str(name)), ObjectRefs):
                extras[name] = leaves[str(name)]
        covered = arrays.by_name(extras).keys()
        for name, blank in stored.extras.items():
            if covered.isdisjoint(arrays.by_name({name: blank})):
                extras.setdefault(name, blank)
        names = stored.descriptor_names or self.descriptor_names
        return replace(
            stored, descriptor_size=self.descriptor_size, extras=extras, descriptor_names=names
        )

    def new_objects(self, narrower: "EvaluationSchema") -> list[str]:
        """The extras that are objects here, and were numbers in the narrower schema."""
        return [
            name
            for name, before in narrower.extras.items()
            if isinstance(self.extras.get(name), ObjectRefs) and not isinstance(before, ObjectRefs)
        ]

    def keep_as_numbers(self, names: Iterable[str]) -> None:
        """From now on, a result is refused if one of these extras would have to become objects."""
        self._learned.computed_with.update(names)

    def blank(self, count: int) -> Evaluation:
        """A batch of `count` evaluations of zeros, in the engine's types."""
        floats = jax.dtypes.canonicalize_dtype(float)
        row = np.zeros((), floats), np.zeros(self.descriptor_size, floats), dict(self.extras)
        return Evaluation(*jax.tree.map(lambda x: np.zeros((count, *x.shape), x.dtype), row))

    def matches(self, other: "EvaluationSchema") -> bool:
        """Whether a loop that was compiled for one schema can take evaluations of the other."""
        mine, theirs = ([x.shape for x in jax.tree.leaves(s.blank(0))] for s in (self, other))
        return mine == theirs and _types(self.extras) == _types(other.extras)

    def _with_violations(self, columns: Mapping[str, Any], count: int) -> Mapping[str, Any]:
        """Makes numbers of the extra `violation`, with zeros for each result that has none."""
        columns = without_absent_violation(columns)
        if VIOLATION not in columns:
            blank = self.blank(count).extras
            return {**columns, VIOLATION: blank[VIOLATION]} if VIOLATION in blank else columns
        if _as_arrays(VIOLATION, columns[VIOLATION], count) is None:
            raise UserError(f"The extra `{VIOLATION}` must be a number, or always as many numbers.")
        self.keep_as_numbers([VIOLATION])
        return columns

    def _regrouped(self, columns: Mapping[str, Any]) -> Mapping[str, Any]:
        """Columns with the known paths get the known nesting, which older formats had to guess."""
        known, tree = jax.tree.flatten_with_path(dict(self.extras), objects.is_objects)
        with contextlib.suppress(KeyError, TypeError, ValueError):
            pairs = jax.tree.leaves_with_path(dict(columns), lambda x: not isinstance(x, dict))
            given = {structure.path_name(path): column for path, column in pairs}
            leaves = [given.pop(structure.path_name(path)) for path, _ in known]
            if leaves and not given:
                return jax.tree.unflatten(tree, leaves)
        return columns

    def _fit_column(self, name: str, columns: Mapping[str, Any], valid: np.ndarray) -> Tree:
        """One extra as arrays if it and the earlier values allow that, and else as references."""
        count, known = len(valid), self.extras.get(name)
        if name in columns and name in self.extras and not isinstance(known, ObjectRefs):
            converted = _as_arrays(name, columns[name], count)
            if converted is not None and (fitted := self._cast(name, converted, valid)):
                return fitted[0]
        if name in self._learned.computed_with:
            raise UserError(
                f"A component computes with the extra {name!r}, so every result must have it, as "
                f"numbers like the first: {structure.outline(known)}."
            )
        return _as_refs(name, columns.get(name, [None] * count), count, known)

    def _cast(self, name: str, column: Tree, valid: np.ndarray) -> list[Tree]:
        """A list of the column in its known types, or wider ones. It is empty if none will do."""
        known, given = arrays.by_name(self.extras[name]), arrays.by_name(column)
        if {n: x.shape for n, x in known.items()} != {n: x.shape[1:] for n, x in given.items()}:
            return []
        if not known and column != self.extras[name]:
            return []
        if any(conversions.has_large_integers(x[valid]) for x in given.values()):
            self._learned.large_integers.add(name)
        leaves, is_exact = [], name not in self._learned.computed_with
        for path, blank in known.items():
            values = given[path]
            dtype = numbers.smallest_common_dtype(blank.dtype, values[valid])
            was_whole = blank.dtype.kind in "iu" or values.dtype.kind in "iu"
            if (
                is_exact
                and name in self._learned.large_integers
                and was_whole
                and dtype.kind == "f"
            ):
                return []
            with np.errstate(all="ignore"):  # a failed evaluation's extras may be NaN
                leaves.append(values.astype(dtype))
            if dtype.kind in "iu" and (blank.dtype.kind == "u" or values.dtype.kind == "u"):
                is_large = name in self._learned.large_integers
                if is_large and (dtype != blank.dtype):  # a signed type may not hold them
                    return []
            if values.dtype.kind == "f" and values.itemsize > dtype.itemsize:
                self._warn_if_out_of_range(name, values[valid], leaves[-1][valid])
        return [jax.tree.unflatten(jax.tree.structure(self.extras[name]), leaves)]

    def _warn_if_out_of_range(self, name: str, wide: np.ndarray, narrow: np.ndarray) -> None:
        """Among larger numbers, one that is too small for 32 bits is only rounded."""
        lost = (np.isinf(narrow) & np.isfinite(wide)) | (
            (narrow == 0) & (wide != 0) & (wide.ndim == 1)
        )
        if lost.any() and name not in self._learned.warned_of:
            self._learned.warned_of.add(name)
            _log.warning(
                "The extra %r held %g, which is %g in 32 bits. To keep such values, wrap them in "
                "nichekit.Objects, or set JAX_ENABLE_X64=1.",
                name,
                wide[lost][0],
                narrow[lost][0],
            )


def without_absent_violation(columns: Mapping[str, Any]) -> Mapping[str, Any]:
    """A `violation` that is None or empty says that there is none.

    If every row says so, the column is left out. Otherwise those rows get zeros like the others.
    """
    values = columns.get(VIOLATION)
    if not isinstance(values, list | tuple | dict) or (isinstance(values, dict) and values):
        return columns
    stated = [x for x in values if jax.tree.leaves(x)]
    if not stated:
        return {name: column for name, column in columns.items() if name != VIOLATION}
    zeros = jax.tree.map(lambda x: x if isinstance(x, str) else 0 * np.nan_to_num(x), stated[0])
    rows = [x if jax.tree.leaves(x) else zeros for x in values]
    if all(isinstance(row, dict) and row.keys() == rows[0].keys() for row in rows):
        return {**columns, VIOLATION: {key: [row[key] for row in rows] for key in rows[0]}}
    return {**columns, VIOLATION: rows}


def _as_arrays(name: str, column: Any, count: int) -> Tree | None:
    if (converted := conversions.as_numbers(column, is_column=True)) is not None:
        contracts.check_batch("extras", {name: converted}, count)
    return converted


def _as_refs(name: str, column: Any, count: int, known: Tree) -> ObjectRefs:
    refs = conversions.to_refs(conversions.column_as_objects(name, column, count), known)
    contracts.check_batch("extras", {name: refs.words[..., 0]}, count)
    return refs


def _require_storable(extras: Mapping[Any, Tree]) -> None:
    if not any(all(isinstance(name, kind) for name in extras) for kind in (str, int | np.integer)):
        raise UserError(f"The extras' names must all be texts, unlike {list(extras)!r:.80}.")
    arrays.require_storable({"extras": extras})


def _zero_row(extras: Mapping[str, Tree]) -> dict[str, Tree]:
    def zero(column: Any) -> Any:
        if isinstance(column, Objects):
            column = conversions.to_refs(column[:0], None)
        return jax.tree.map(lambda x: np.zeros(x.shape[1:], x.dtype), column)

    return jax.tree.map(zero, dict(extras), is_leaf=objects.is_objects)


def _types(extras: Mapping[str, Tree]) -> Any:
    leaves, definition = jax.tree.flatten(dict(extras))
    return definition, [leaf.dtype for leaf in leaves]
