"""How rows are numbered, and leave the ledger when they are told."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from nichekit.ask_tell.ledger import ASKED, PROPOSED, READY, Ledger
from nichekit.ask_tell.rounds import Judged
from nichekit.engine.errors import UserError
from nichekit.engine.types import Tree


class Lesson(NamedTuple):
    """A batch that the operator will learn from: its state since, and what is known so far."""

    own: Tree
    judged: Judged


@dataclass(frozen=True)
class Books:
    """All that a search knows beside the loop's state. It changes in one step or not at all."""

    ledger: Ledger
    last: Tree  # the genotypes that are varied while nobody is alive
    lesson: Lesson | None = None
    next_id: int = 0
    cursor: int = 0  # the row of a batch that is made next
    broods: int = 0  # how many have been bred in this generation

    def numbered(self, rows: np.ndarray) -> "Books":
        ledger, next_id = self.ledger.numbered(rows, self.next_id)
        return replace(self, ledger=ledger, next_id=next_id)

    def without_asked(self, size: int) -> tuple["Books", Ledger]:
        """What was asked leaves, and the rest of its batch is dropped, unless the user gave it."""
        ledger, next_id = self.ledger.numbered(rows := self.ledger.having(ASKED), self.next_id)
        given = ledger.given & (ledger.status == READY)
        staying, cursor = ledger[given | (ledger.status == PROPOSED)], int(given.sum()) % size
        back = ledger if len(rows) == len(ledger) else ledger[rows]
        return Books(staying, ledger.genotypes, self.lesson, next_id, cursor), back

    def without(self, ids: list[int]) -> tuple["Books", Ledger]:
        out = np.flatnonzero((self.ledger.status != READY) & (self.ledger.ids >= 0))
        known = dict(zip(self.ledger.ids[out].tolist(), out.tolist(), strict=True))
        rows: list[int] = []
        for number in ids:
            if number in known:
                rows.append(known.pop(number))
            elif number in self.ledger.ids[rows]:
                raise UserError(f"Trial {number} is listed twice.")
            elif 0 <= number < self.next_id:
                raise UserError(f"Trial {number} has been told already.")
            else:
                raise UserError(f"Trial {number} was never proposed.")
        staying = np.ones(len(self.ledger), bool)
        staying[rows] = False
        return replace(self, ledger=self.ledger[staying]), self.ledger[np.array(rows)]

    def beside(self, genotypes: Tree) -> tuple["Books", Ledger]:
        """Rows that never were in the ledger."""
        back = Ledger.of(genotypes, given=True)
        back, next_id = back.numbered(np.arange(len(back)), self.next_id)
        return replace(self, next_id=next_id), back
