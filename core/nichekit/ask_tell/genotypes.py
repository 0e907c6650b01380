"""Converts an `Optimizer`'s genotypes between the user's types and the engine's."""

import functools
import os
from typing import Any

import jax
import numpy as np

from nichekit.engine.errors import UserError
from nichekit.engine.types import Reproduction, Tree
from nichekit.files import objects
from nichekit.inputs import designs, warm_start


class GenotypeConverter:
    """A `TrialTable` holds arrays in JAX's types, or `Objects`. This converts those both ways.

    The user gets arrays in the `user_types` of the first genotypes. The engine gets references in
    place of objects, for which `user_types` is None. With a `space`, the user gets its designs.
    """

    def __init__(
        self, initial: Tree, user_types: Tree, operator: Reproduction, space: Any = None
    ) -> None:
        self.space = space
        self._initial, self._user_types = initial, user_types
        self.are_objects = user_types is None
        self.table = None
        self.columns: list[str] = []  # the genes' names, if the first genotypes were a frame
        self._unsafe_bounds = []
        if self.are_objects:
            self.table = objects.ObjectTable(objects.codec_of(initial), initial)
        elif operator.limits:
            self._unsafe_bounds = _unsafe_bounds(operator.limits(initial), initial, user_types)

    def to_engine(self, genotypes: Tree) -> Tree:
        return self.table.put(genotypes) if self.table is not None else genotypes

    def from_engine(self, batch: Tree) -> Tree:
        batch = jax.tree.map(np.asarray, batch)
        return self.table.get(batch) if self.table is not None else self.within_bounds(batch)

    def to_user(self, genotypes: Tree, rows: Any = slice(None)) -> Tree:
        """A copy of these rows, which the user may change."""
        if self.are_objects:
            return genotypes[rows]
        if self.space:
            return self.space.decode({name: x[rows] for name, x in genotypes.items()})
        return jax.tree.map(lambda x, dtype: x[rows].astype(dtype), genotypes, self._user_types)

    def from_user(self, name: str, values: Any) -> Tree:
        """Checks the argument `name`, and converts it to a batch like the first genotypes."""
        if self.space:
            return designs.read(values, self.space, name)
        if self.are_objects and isinstance(values, str) and not os.path.exists(values):
            raise UserError(f"`{name}` is one text, and no file. Put a single genotype in a list.")
        genotypes = warm_start.read_genotypes(values, self.table)
        return warm_start.conform_to(genotypes, self._initial, name, self.columns)

    def within_bounds(self, genotypes: Tree) -> Tree:
        """Moves each gene that lies on an unsafe bound one step inward."""
        if not self._unsafe_bounds:
            return genotypes

        def move_inward(genes: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
            for bound, inward in ((low, np.inf), (high, -np.inf)):
                if bound.size:
                    moved = np.nextafter(genes, genes.dtype.type(inward))
                    genes = np.where(genes == bound, moved, genes)
            return genes

        return jax.tree.map(move_inward, genotypes, *self._unsafe_bounds)


def _unsafe_bounds(limits: tuple[Tree, Tree], genotypes: Tree, user_types: Tree) -> list[Tree]:
    """Finds the gene bounds that move outward when they are rounded to 32 bits.

    A gene that is clipped to one of those would pass the user's 64-bit bound. Returns `[low, high]`
    with NaN for each safe bound, or `[]` if all are safe.
    """

    def unsafe(is_outside: Any, genes: np.ndarray, dtype: np.dtype, bound: np.ndarray) -> Any:
        if dtype.kind != "f" or dtype == genes.dtype:
            return np.empty(0)
        rounded = bound.astype(genes.dtype)
        outside = is_outside(rounded, bound)
        return np.where(outside, rounded, np.nan) if outside.any() else np.empty(0)

    sides = [
        jax.tree.map(functools.partial(unsafe, is_outside), genotypes, user_types, side)
        for is_outside, side in zip((np.less, np.greater), limits, strict=True)
    ]
    return sides if any(map(np.size, jax.tree.leaves(sides))) else []
