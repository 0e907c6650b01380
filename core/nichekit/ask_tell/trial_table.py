"""`TrialTable`, with a row for each genotype that has been made and not yet told."""

import enum
from typing import Any, NamedTuple

import jax
import numpy as np

from nichekit.engine.types import Tree
from nichekit.files import objects


class Status(enum.IntEnum):
    """Where a row is. The numbers are stored in saved optimizers."""

    READY = 0  # not handed out yet
    ASKED = 1  # handed out by `ask`
    PROPOSED = 2  # handed out by `propose`


class TrialTable(NamedTuple):
    """A column for each field, with the oldest row first. Its methods return new tables.

    Attributes:
        genotypes: A pytree of arrays [n, ...], or `Objects`.
        ids: [n], each trial's id, or -1 until it needs one.
        parents: [n, 2], the ids of its parents, or -1.
        status: [n], a `Status`.
        from_user: [n], whether the user supplied the genotype.
        batch_row: [n], its row in the batch that the operator is waiting to learn from, or -1.
    """

    genotypes: Tree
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
        unset, ready = np.full(count, -1, np.int32), np.full(count, Status.READY, np.int32)
        return cls(genotypes, unset, parents, ready, np.zeros(count, bool), unset)

    @property
    def size(self) -> int:
        return len(self.ids)

    def take(self, rows: Any) -> "TrialTable":
        """The rows at these indices, or under this mask."""
        genotypes = jax.tree.map(lambda x: x[rows], self.genotypes)
        return TrialTable(genotypes, *(column[rows] for column in self[1:]))

    def append(self, later: "TrialTable") -> "TrialTable":
        return jax.tree.map(_concatenate, self, later) if self.size else later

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


def _concatenate(first: Any, second: Any) -> Any:
    if not isinstance(first, objects.Objects):
        return np.concatenate([first, second])
    texts = np.concatenate([objects.json_texts(first), objects.json_texts(second)])
    return objects.from_json_texts(texts, objects.codec_of(first))
