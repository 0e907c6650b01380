"""`GenotypeRows`: rows of genotypes that are selected and joined without being copied."""

import itertools
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from nichekit.engine.types import Tree
from nichekit.files import objects


@dataclass(frozen=True, eq=False)
class _Batch:
    genotypes: Tree
    size: int


@dataclass(frozen=True, eq=False)
class GenotypeRows:
    """Each row points into the batch that it was made in, which is freed with its last row."""

    _batches: np.ndarray  # [n], each row's `_Batch`
    _rows: np.ndarray  # [n], its row there
    _whole: Tree = None  # the genotypes themselves, if the rows are exactly one batch

    @classmethod
    def of(cls, genotypes: Tree) -> "GenotypeRows":
        size = len(jax.tree.leaves(genotypes)[0])
        batches = np.empty(size, object)
        batches.fill(_Batch(genotypes, size))
        return cls(batches, np.arange(size), genotypes)

    def __getitem__(self, rows: Any) -> "GenotypeRows":
        return GenotypeRows(self._batches[rows], self._rows[rows])

    def __add__(self, later: "GenotypeRows") -> "GenotypeRows":
        return GenotypeRows(
            np.concatenate([self._batches, later._batches]),
            np.concatenate([self._rows, later._rows]),
        )

    def gather(self) -> Tree:
        """The rows as one batch, which must not be changed. There must be at least one."""
        if self._whole is not None:
            return self._whole
        batches, first = self._batches.tolist(), self._batches[0]
        if batches.count(first) == len(batches):
            is_whole = len(batches) == first.size and (self._rows[1:] > self._rows[:-1]).all()
            return (
                first.genotypes
                if is_whole
                else jax.tree.map(lambda x: x[self._rows], first.genotypes)
            )
        starts = [0, *np.flatnonzero(self._batches[1:] != self._batches[:-1]) + 1, len(batches)]
        stretches = (self[start:end].gather() for start, end in itertools.pairwise(starts))
        return jax.tree.map(_concatenate, *stretches)


def _concatenate(*parts: Any) -> Any:
    if not isinstance(parts[0], objects.Objects):
        return np.concatenate(parts)
    texts = np.concatenate(list(map(objects.json_texts, parts)))
    return objects.from_json_texts(texts, objects.codec_of(parts[0]))
