"""Flattens genotypes into rows of genes, and handles settings that have a value for each gene."""

import functools
import logging
import math
import numbers
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from nichekit import UserError, kit, require
from nichekit.kit import Tree
from nichekit.require import SettingError

_log = logging.getLogger("nichekit")
_MOST_UNEQUAL = 100


def as_rows(genotypes: Tree) -> Array:
    """A batch of genotypes as floats [n, genes], with the leaves in their pytree's order."""
    return jnp.hstack([x.astype(float).reshape(len(x), -1) for x in jax.tree.leaves(genotypes)])


def differences(first: Tree, second: Tree) -> Array:
    """The second batch less the first, as rows. Large integers are subtracted before they round."""

    def subtract(a: Array, b: Array) -> Array:
        if not jnp.issubdtype(a.dtype, jnp.integer):
            return b.astype(float) - a.astype(float)
        size = (jnp.maximum(a, b) - jnp.minimum(a, b)).view(f"uint{8 * a.itemsize}").astype(float)
        return jnp.where(b < a, -size, size)

    return as_rows(jax.tree.map(subtract, first, second))


def checksums(genotypes: Tree) -> Array:
    """An odd number for each genotype [n], which hardly two share."""
    rows = as_rows(genotypes).astype(jnp.float32)
    words = jnp.where(rows == 0, 0, rows).view(jnp.uint32)
    weights = np.random.default_rng(0).integers(2**32, size=words.shape[1], dtype=np.uint32) | 1
    mixed = (words ^ (words >> 15)) * weights
    return (mixed ^ (mixed >> 13)).sum(1, dtype=jnp.uint32) | 1


def split(rows: Any, like: Tree) -> Tree:
    """Undoes `as_rows`: gives `rows` [..., genes] the structure and shapes of the batch `like`."""
    leaves, structure = jax.tree.flatten(like)
    ends = np.cumsum([math.prod(x.shape[1:]) for x in leaves])
    parts = (
        rows[..., end - math.prod(x.shape[1:]) : end].reshape((*rows.shape[:-1], *x.shape[1:]))
        for x, end in zip(leaves, ends, strict=True)
    )
    return jax.tree.unflatten(structure, parts)


def checked_sizes(name: str, value: Any) -> Any:
    """Checks a step size, which may have a number for each gene, and returns a copy of it."""
    for number in flatten_numbers(value := _copied(value)):
        require.number(name, number)
    return value


def _copied(setting: Any) -> Any:
    """A copy that the user's later edits do not reach. A pandas series keeps labels as a dict."""

    def copy(part: Any) -> Any:
        if hasattr(part, "iloc") and part.ndim == 1:
            return part.to_dict() if part.index.inferred_type == "string" else part.tolist()
        return part.copy() if isinstance(part, np.ndarray) else part

    return jax.tree.map(copy, setting)


def per_gene(name: str, value: Any, genotypes: Tree, missing: float = math.nan) -> Any:
    """Expands a setting to an array [genes], with `missing` for None. One number stays a number.

    The setting may list all the genes, or have one genotype's shape, or be a dict like a genotype.
    """
    if value is None or isinstance(value, numbers.Real | jax.core.Tracer):
        return missing if value is None else value
    if isinstance(value, dict):
        if not isinstance(genotypes, dict) or value.keys() != genotypes.keys():
            raise SettingError(
                name,
                "is a dict, and must have the same keys as a genotype. For an array, or a frame's "
                "columns, give a list in the genes' order.",
            )
        parts = (
            (per_gene(name, value[k], genotypes[k], missing), genotypes[k]) for k in sorted(value)
        )
        return np.hstack([np.broadcast_to(part_value, count(part)) for part_value, part in parts])
    values = np.array(
        [missing if number is None else number for number in flatten_numbers(value)], float
    )
    if len(values) not in (1, count(genotypes)):
        raise SettingError(
            name, f"has {len(values)} values, and a genotype has {count(genotypes)} genes."
        )
    if isinstance(genotypes, dict) and len(genotypes) > 1 and len(set(values.tolist())) > 1:
        _warn_of_order(name, tuple(values.tolist()), tuple(sorted(genotypes)))
    return np.broadcast_to(values, count(genotypes))


@functools.lru_cache(8)  # a run asks for a setting many times
def _warn_of_order(name: str, values: tuple[float, ...], keys: tuple[Any, ...]) -> None:
    _log.warning(
        "`%s` is a list, so it goes to the genes in the order of their sorted names: %.200s. To "
        "match them by name, give a dict like a genotype in place of each list.",
        name,
        ", ".join(map(str, keys)),
    )


def _holds_pairs(bounds: Any) -> bool:
    if isinstance(bounds, dict):
        return all(map(_holds_pairs, bounds.values()))
    return hasattr(bounds, "__len__") and getattr(bounds, "ndim", 1) > 0 and len(bounds) == 2


def _side_of(pairs: Any, side: int) -> Any:
    if isinstance(pairs, dict):
        return {name: _side_of(part, side) for name, part in pairs.items()}
    return pairs[side]


def _has_a_pair_for_each_gene(bounds: Any) -> bool:
    """Two pairs are the lows and the highs, unless only the other reading makes sense."""
    if not all(isinstance(x, tuple | list | np.ndarray) and len(x) == 2 for x in bounds):
        return False
    if len(bounds) != 2:
        return True
    try:
        table = np.array(bounds, float)
    except (TypeError, ValueError):
        return False
    if table.ndim != 2 or (table[:, 0] >= table[:, 1]).any():
        return False
    if (table[0] >= table[1]).any():
        return True
    if isinstance(bounds, list) and isinstance(bounds[0], tuple) and bounds[0][1] != bounds[1][0]:
        _log.warning(
            "`bounds` is read as the lows %s and the highs %s. If you meant a pair for each gene, "
            "write (%s, %s).",
            *bounds,
            *table.T.tolist(),
        )
    return False


@dataclass
class Box:
    """Bounds on the genes: `(low, high)`, each as `per_gene` takes it. None means no bound.

    They may also be a dict with a `(low, high)` for each of a genotype's keys.
    """

    bounds: Any

    def __post_init__(self) -> None:
        self.bounds = _copied(self.bounds)
        bounds = (None, None) if self.bounds is None else self.bounds
        if isinstance(bounds, dict) and _holds_pairs(bounds):
            bounds = [_side_of(bounds, 0), _side_of(bounds, 1)]
        if not (isinstance(bounds, tuple | list | np.ndarray) and len(bounds)):
            raise SettingError("bounds", f"must be a pair (low, high), not {bounds!r}.")
        if _has_a_pair_for_each_gene(bounds):
            bounds = tuple(zip(*bounds, strict=True))
        if len(bounds) != 2:
            raise SettingError("bounds", f"must be a pair (low, high), not {bounds!r}.")
        for side in flatten_numbers(bounds):
            if side not in (None, math.inf, -math.inf):
                require.number("bounds", side, -math.inf)
        low, high = (flatten_numbers(side) for side in bounds)
        if len(low) == len(high) or 1 in (len(low), len(high)):
            with np.errstate(invalid="ignore"):
                if (np.array(low, float) >= np.array(high, float)).any():
                    raise SettingError("bounds", f"must have low below high, not {bounds!r}.")
        (self._low, self._high), self._warned = bounds, False

    def sides(self, genotypes: Tree) -> tuple[np.ndarray, np.ndarray]:
        """The least and the greatest value of each gene, as two arrays [genes]."""
        low = per_gene("bounds", self._low, genotypes, -math.inf)
        high = per_gene("bounds", self._high, genotypes, math.inf)
        return np.full(count(genotypes), low, float), np.full(count(genotypes), high, float)

    def widths(self, genotypes: Tree) -> np.ndarray:
        """The width of each gene's bounds [genes], which is +inf where a side is open."""
        low, high = self.sides(genotypes)
        return high - low

    def steps(self, name: str, value: Any, genotypes: Tree, share: float) -> Any:
        """The step size `value` as `per_gene` gives it, unless one number must serve unequal genes.

        If the widths of their bounds are very unequal, a gene for which that number is far too
        large or too small steps by `share` of its width instead.
        """
        step, widths = per_gene(name, value, genotypes), self.widths(genotypes)
        finite_widths = widths[widths < math.inf]
        if not (isinstance(step, numbers.Real) and step and len(finite_widths)):
            return step
        unsuited = (widths < math.inf) & ((widths < 4 * step) | (widths > 1000 * step))
        if finite_widths.max() <= _MOST_UNEQUAL * finite_widths.min() or not unsuited.any():
            return step
        if not self._warned:
            self._warned = True
            _log.warning(
                "The genes' bounds are from %g to %g wide, and no one %s suits them all. So %d "
                "genes step by %g%% of their own width. To choose, set %s for each gene.",
                finite_widths.min(),
                finite_widths.max(),
                name,
                unsuited.sum(),
                100 * share,
                name,
            )
        return np.where(unsuited, share * widths, float(step))

    def limits(self, genotypes: Tree) -> tuple[Tree, Tree]:
        """The least and the greatest values, each in the structure of one genotype."""
        low, high = self.sides(genotypes)
        return split(low, genotypes), split(high, genotypes)


def count(genotypes: Tree) -> int:
    """The number of genes in one genotype. Raises if the genotypes are objects."""
    if kit.holds_objects(genotypes):
        raise UserError(
            "It varies numbers, and these genotypes are objects. "
            "Give an operator from nichekit.host_operator."
        )
    return sum(math.prod(x.shape[1:]) for x in jax.tree.leaves(genotypes))


def flatten_numbers(value: Any) -> list[Any]:
    """All the numbers in a setting, in the order of the genes."""
    if isinstance(value, dict):
        return [number for key in sorted(value) for number in flatten_numbers(value[key])]
    if isinstance(value, list | tuple):
        return [number for part in value for number in flatten_numbers(part)]
    is_array = isinstance(value, np.ndarray | Array) and not isinstance(value, jax.core.Tracer)
    return np.ravel(value).tolist() if is_array else [value]
