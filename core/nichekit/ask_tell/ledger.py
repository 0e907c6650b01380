"""The genotypes that an optimizer has made and not yet heard back about."""

from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from nichekit.engine.types import Tree
from nichekit.files import objects

READY, ASKED, PROPOSED = range(3)  # a row's status
# The columns. The id is -1 until the row needs one, and its parents' follow it. A given row is
# from the user. The place is its row in a batch that the operator waits to learn from, or -1.
ID, PARENTS, STATUS, GIVEN, PLACE = 0, slice(1, 3), 3, 4, 5
BLANK = np.array([[-1, -1, -1, READY, 0, -1]], np.int32)


@jax.tree_util.register_dataclass
@dataclass(slots=True)
class Ledger:
    """A row for each, in the order in which they were made. It is replaced, never changed."""

    genotypes: Tree
    table: np.ndarray

    @staticmethod
    def given(genotypes: Tree) -> "Ledger":
        table = BLANK.repeat(len(jax.tree.leaves(genotypes)[0]), 0)
        table[:, GIVEN] = 1
        return Ledger(genotypes, table)

    @property
    def ids(self) -> np.ndarray:
        return self.table[:, ID]

    def __len__(self) -> int:
        return len(self.table)

    def __getitem__(self, rows: Any) -> "Ledger":
        return Ledger(jax.tree.map(lambda x: x[rows], self.genotypes), self.table[rows])

    def __add__(self, later: "Ledger") -> "Ledger":
        return jax.tree.map(_joined, self, later) if len(self) else later

    def having(self, status: int) -> np.ndarray:
        return (self.table[:, STATUS] == status).nonzero()[0]

    def out(self) -> np.ndarray:
        return (self.table[:, STATUS] != READY).nonzero()[0]

    def marked(self, rows: np.ndarray, status: int) -> "Ledger":
        table = self.table.copy()
        table[:, STATUS][rows] = status
        return Ledger(self.genotypes, table)

    def numbered(self, rows: np.ndarray, next_id: int) -> tuple["Ledger", int]:
        """With an id for each of these rows that has none, and the next id after those."""
        table = self.table.copy()
        ids = table[:, ID]
        rows = rows[ids[rows] < 0]
        ids[rows] = np.arange(next_id, next_id + len(rows))
        return Ledger(self.genotypes, table), next_id + len(rows)


def _joined(first: Any, second: Any) -> Any:
    if not isinstance(first, objects.Objects):
        return np.concatenate([first, second])
    return objects.of(_joined(*map(objects.texts_of, (first, second))), objects.codec_of(first))
