"""`TrialTable`, with a row for each genotype that has been made and not yet told."""

import enum
from typing import Any, NamedTuple

import jax
import numpy as np

from nichekit.ask_tell.genotype_rows import GenotypeRows
from nichekit.engine.types import Tree


class Status(enum.IntEnum):
    """Where a row is. The numbers are stored in saved optimizers."""

    READY = 0  # not handed out yet
    ASKED = 1  # handed out by `ask`
    PROPOSED = 2  # handed out by `propose`


class TrialTable(NamedTuple):
    """A column for each field, with the oldest row first. Its methods return new tables.

    Attributes:
        genotype_rows: Where the genotypes are, so that changing the table copies none of them.
        ids: [n], each trial's id, or -1 until it needs one.
        parents: [n, 2], the ids of its parents, or -1.
        status: [n], a `Status`.
        from_user: [n], whether the user supplied the genotype.
        batch_row: [n], its row in the batch that the operator is waiting to learn from, or -1.
    """

    genotype_rows: GenotypeRows
    ids: np.ndarray
    parents: np.ndarray
    status: np.ndarray
    from_user: np.ndarray
    batch_row: np.ndarray

    @classmethod
    def of_user(cls, genotypes: Tree) -> "TrialTable":
        """Ready rows for genotypes that the user supplied."""
        count = len(jax.tree.leaves(genotypes)[0])
        table = cls.of_offspring(genotypes, np.full((count, 2), -1, np.int32))
        return table._replace(from_user=np.ones(count, bool))

    @classmethod
    def of_offspring(cls, genotypes: Tree, parents: np.ndarray) -> "TrialTable":
        """Ready rows for genotypes that the operator made."""
        count = len(parents)
        unset, ready = np.full(count, -1, np.int32), np.full(count, Status.READY.value, np.int32)
        return cls(GenotypeRows.of(genotypes), unset, parents, ready, np.zeros(count, bool), unset)

    @property
    def size(self) -> int:
        return len(self.ids)

    def genotypes(self) -> Tree:
        """The genotypes as a pytree of arrays [n, ...], or `Objects`. It must have a row."""
        return self.genotype_rows.gather()

    def as_arrays(self, like: Tree) -> dict[str, Any]:
        """The columns by name, for saving. `like` is any batch of such genotypes."""
        genotypes = self.genotypes() if self.size else jax.tree.map(lambda x: x[:0], like)
        return {"genotypes": genotypes, **dict(zip(self._fields[1:], self[1:], strict=True))}

    @classmethod
    def from_arrays(cls, genotypes: Tree, **columns: Any) -> "TrialTable":
        return cls(GenotypeRows.of(genotypes), **columns)

    def take(self, rows: Any) -> "TrialTable":
        """The rows at these indices, or under this mask."""
        return TrialTable(self.genotype_rows[rows], *(column[rows] for column in self[1:]))

    def append(self, later: "TrialTable") -> "TrialTable":
        if not self.size:
            return later
        columns = map(np.concatenate, zip(self[1:], later[1:], strict=True))
        return TrialTable(self.genotype_rows + later.genotype_rows, *columns)

    def rows_with(self, status: Status) -> np.ndarray:
        return (self.status == status.value).nonzero()[0]

    def pending_rows(self) -> np.ndarray:
        """The indices of the rows that the user holds, whether asked for or proposed."""
        return (self.status != Status.READY.value).nonzero()[0]

    def with_status(self, rows: np.ndarray, status: Status) -> "TrialTable":
        column = self.status.copy()
        column[rows] = status.value
        return self._replace(status=column)

    def with_ids(self, rows: np.ndarray, next_id: int) -> tuple["TrialTable", int]:
        """Numbers those of the rows that have no id yet, and also returns the next free id."""
        ids, rows = self.ids.copy(), rows[self.ids[rows] < 0]
        ids[rows] = np.arange(next_id, next_id + len(rows))
        return self._replace(ids=ids), next_id + len(rows)
