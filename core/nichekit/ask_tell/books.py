"""How rows are numbered, and leave the ledger when they are told."""

from typing import NamedTuple

import numpy as np

from nichekit.ask_tell.ledger import ASKED, GIVEN, PROPOSED, READY, STATUS, Ledger
from nichekit.ask_tell.rounds import Judged
from nichekit.engine.errors import UserError
from nichekit.engine.types import Tree


class Lesson(NamedTuple):
    """A batch that the operator will learn from: its state since, and what is known so far."""

    own: Tree
    judged: Judged


class Books(NamedTuple):
    """All that a search knows beside the loop's state. It changes in one step or not at all."""

    ledger: Ledger
    last: Tree  # the genotypes that are varied while nobody is alive
    lesson: Lesson | None = None
    next_id: int = 0
    cursor: int = 0  # the row of a batch that is made next
    broods: int = 0  # how many have been bred in this generation

    def numbered(self, rows: np.ndarray) -> "Books":
        ledger, next_id = self.ledger.numbered(rows, self.next_id)
        return self._replace(ledger=ledger, next_id=next_id)

    def without_asked(self, size: int) -> tuple["Books", Ledger]:
        """What was asked leaves, and the rest of its batch is dropped, unless the user gave it."""
        ledger, next_id = self.ledger.numbered(rows := self.ledger.having(ASKED), self.next_id)
        if len(rows) == len(ledger):
            return Books(ledger[:0], ledger.genotypes, self.lesson, next_id), ledger
        status = ledger.table[:, STATUS]
        given = (ledger.table[:, GIVEN] > 0) & (status == READY)
        staying, cursor = ledger[given | (status == PROPOSED)], int(given.sum()) % size
        return Books(staying, ledger.genotypes, self.lesson, next_id, cursor), ledger[rows]

    def without(self, ids: list[int]) -> tuple["Books", Ledger]:
        out = self.ledger.out()
        known = dict(zip(self.ledger.ids[out].tolist(), out.tolist(), strict=True))
        rows: list[int] = []
        for number in ids:
            if number in known and number >= 0:
                rows.append(known.pop(number))
            elif number in self.ledger.ids[rows]:
                raise UserError(f"Trial {number} is listed twice.")
            elif 0 <= number < self.next_id:
                raise UserError(f"Trial {number} has been told already.")
            else:
                raise UserError(f"Trial {number} was never proposed.")
        staying = np.ones(len(self.ledger), bool)
        staying[rows] = False
        return self._replace(ledger=self.ledger[staying]), self.ledger[np.array(rows)]

    def beside(self, genotypes: Tree) -> tuple["Books", Ledger]:
        """Rows that never were in the ledger."""
        back = Ledger.given(genotypes)
        back, next_id = back.numbered(np.arange(len(back)), self.next_id)
        return self._replace(next_id=next_id), back
