"""Genotypes as rows of genes, and settings that have a value for each gene."""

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
    """Floats [n, genes], the leaves in their tree's order."""
    return jnp.hstack([x.astype(float).reshape(len(x), -1) for x in jax.tree.leaves(genotypes)])


def split(rows: Any, like: Tree) -> Tree:
    """`rows` [..., genes] in the structure and shapes of the batch `like`."""
    leaves, structure = jax.tree.flatten(like)
    ends = np.cumsum([math.prod(x.shape[1:]) for x in leaves])
    parts = (
        rows[..., end - math.prod(x.shape[1:]) : end].reshape((*rows.shape[:-1], *x.shape[1:]))
        for x, end in zip(leaves, ends, strict=True)
    )
    return jax.tree.unflatten(structure, parts)


def require_sizes(name: str, value: Any) -> None:
    for number in listed(value):
        require.number(name, number)


def for_each(name: str, value: Any, genotypes: Tree, missing: float = math.nan) -> Any:
    """One number stays so. Anything else becomes an array [genes], with `missing` for None.

    It may list all the genes, or have one genotype's shape, or be a dict like a genotype.
    """
    if value is None or isinstance(value, numbers.Real | jax.core.Tracer):
        return missing if value is None else value
    if isinstance(value, dict):
        if not isinstance(genotypes, dict) or value.keys() != genotypes.keys():
            raise SettingError(name, "is a dict, and must have the same keys as a genotype.")
        parts = (
            (for_each(name, value[k], genotypes[k], missing), genotypes[k]) for k in sorted(value)
        )
        return np.hstack([np.broadcast_to(own, count(part)) for own, part in parts])
    given = np.array([missing if number is None else number for number in listed(value)], float)
    if len(given) not in (1, count(genotypes)):
        raise SettingError(
            name, f"has {len(given)} values, and a genotype has {count(genotypes)} genes."
        )
    return np.broadcast_to(given, count(genotypes))


@dataclass
class Box:
    """Bounds on genes: `(low, high)`, each as `for_each` takes it. None is no bound."""

    bounds: Any

    def __post_init__(self) -> None:
        bounds = (None, None) if self.bounds is None else self.bounds
        if not (isinstance(bounds, tuple | list | np.ndarray) and len(bounds)):
            raise SettingError("bounds", f"must be a pair (low, high), not {bounds!r}.")
        if len(bounds) != 2 and all(np.shape(pair) == (2,) for pair in bounds):
            bounds = tuple(zip(*bounds, strict=True))  # a pair for each gene
        if len(bounds) != 2:
            raise SettingError("bounds", f"must be a pair (low, high), not {bounds!r}.")
        for side in (x for x in listed(bounds) if x not in (None, math.inf, -math.inf)):
            require.number("bounds", side, -math.inf)
        low, high = (listed(side) for side in bounds)
        if len(low) == len(high) or 1 in (len(low), len(high)):
            with np.errstate(invalid="ignore"):
                if (np.array(low, float) >= np.array(high, float)).any():
                    raise SettingError("bounds", f"must have low below high, not {bounds!r}.")
        (self._low, self._high), self._warned = bounds, False

    def sides(self, genotypes: Tree) -> tuple[np.ndarray, np.ndarray]:
        """The least and the greatest value [genes]."""
        low = for_each("bounds", self._low, genotypes, -math.inf)
        high = for_each("bounds", self._high, genotypes, math.inf)
        return np.full(count(genotypes), low, float), np.full(count(genotypes), high, float)

    def widths(self, genotypes: Tree) -> np.ndarray:
        """[genes], +inf where a side is open."""
        low, high = self.sides(genotypes)
        return high - low

    def steps(self, name: str, value: Any, genotypes: Tree, share: float) -> Any:
        """A step size as `for_each` gives it, unless one number has to serve very unequal widths.

        A gene for which it is far too large or too small then steps by this `share` of its width.
        """
        given, widths = for_each(name, value, genotypes), self.widths(genotypes)
        known = widths[widths < math.inf]
        if not (isinstance(given, numbers.Real) and given and len(known)):
            return given
        unfit = (widths < math.inf) & ((widths < 4 * given) | (widths > 1000 * given))
        if known.max() <= _MOST_UNEQUAL * known.min() or not unfit.any():
            return given
        if not self._warned:
            self._warned = True
            _log.warning(
                "The genes' bounds are from %g to %g wide, and no one %s suits them all. So %d "
                "genes step by %g%% of their own width. To choose, set %s for each gene.",
                *(known.min(), known.max(), name, unfit.sum(), 100 * share, name),
            )
        return np.where(unfit, share * widths, float(given))

    def limits(self, genotypes: Tree) -> tuple[Tree, Tree]:
        low, high = self.sides(genotypes)
        return split(low, genotypes), split(high, genotypes)


def count(genotypes: Tree) -> int:
    if kit.holds_objects(genotypes):
        raise UserError(
            "It varies numbers, and these genotypes are objects. "
            "Give an operator from nichekit.host_operator."
        )
    return sum(math.prod(x.shape[1:]) for x in jax.tree.leaves(genotypes))


def listed(value: Any) -> list[Any]:
    if isinstance(value, dict):
        return [number for key in sorted(value) for number in listed(value[key])]
    if isinstance(value, list | tuple):
        return [number for part in value for number in listed(part)]
    is_array = isinstance(value, np.ndarray | Array) and not isinstance(value, jax.core.Tracer)
    return np.ravel(value).tolist() if is_array else [value]
