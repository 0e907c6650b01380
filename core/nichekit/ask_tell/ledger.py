"""The genotypes that an optimizer has made and not yet heard back about."""

import dataclasses
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from nichekit.engine.types import Tree
from nichekit.files import objects

READY, ASKED, PROPOSED = range(3)  # a row's status


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Ledger:
    """A row for each, in the order in which they were made. It is replaced, never changed."""

    genotypes: Tree
    parents: np.ndarray  # [n, 2], their ids
    ids: np.ndarray  # -1 until it needs one
    status: np.ndarray
    given: np.ndarray  # whether it is from the user, and not from the operator
    places: np.ndarray  # its row in a batch that the operator waits to learn from, or -1

    @staticmethod
    def of(
        genotypes: Tree, parents: Any = None, places: Any = None, given: bool = False
    ) -> "Ledger":
        count = len(jax.tree.leaves(genotypes)[0])
        return Ledger(
            genotypes,
            np.full((count, 2), -1, np.int32) if parents is None else parents,
            np.full(count, -1, np.int32),
            np.full(count, READY, np.int8),
            np.full(count, given),
            np.full(count, -1, np.int32) if places is None else places.astype(np.int32),
        )

    def __len__(self) -> int:
        return len(self.ids)

    def __getitem__(self, rows: Any) -> "Ledger":
        genotypes = jax.tree.map(lambda x: x[rows], self.genotypes)
        columns = self.parents, self.ids, self.status, self.given, self.places
        return Ledger(genotypes, *(column[rows] for column in columns))

    def __add__(self, later: "Ledger") -> "Ledger":
        return jax.tree.map(joined, self, later) if len(self) else later

    def having(self, status: int) -> np.ndarray:
        return (self.status == status).nonzero()[0]

    def marked(self, rows: np.ndarray, status: int) -> "Ledger":
        column = self.status.copy()
        column[rows] = status
        return Ledger(self.genotypes, self.parents, self.ids, column, self.given, self.places)

    def numbered(self, rows: np.ndarray, next_id: int) -> tuple["Ledger", int]:
        """With an id for each of these rows that has none, and the next id after those."""
        ids, rows = self.ids.copy(), rows[self.ids[rows] < 0]
        ids[rows] = next_id + np.arange(len(rows))
        return dataclasses.replace(self, ids=ids), next_id + len(rows)


def joined(first: Any, second: Any) -> Any:
    if not isinstance(first, objects.Objects):
        return np.concatenate([first, second])
    return objects.of(joined(*map(objects.texts_of, (first, second))), objects.codec_of(first))
