"""The rows of a ledger as the user holds them."""

import hashlib
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np

from nichekit.ask_tell.ledger import PARENTS, Ledger
from nichekit.ask_tell.rounds import Judged
from nichekit.engine.errors import UserError
from nichekit.engine.types import Tree
from nichekit.files import objects


@dataclass(eq=False)
class Trial:
    """A genotype that is out to be evaluated. `tell` fills in the last three.

    Attributes:
        id: Its number, which it keeps in the population's `ids`.
        genotype: Your own copy.
        parents: Their ids, whether they still live or not.
        survived: Whether it had a slot after that `tell`.
        score: What the competition gave it, or -inf if its evaluation failed.
        notes: What else the competition said of it, by name.
    """

    id: int
    genotype: Any
    parents: tuple[int, ...] = ()
    survived: bool | None = None
    score: float | None = None
    notes: dict[str, Any] = field(default_factory=dict)
    _digest: str = field(default="", init=False, repr=False)  # of the genotype as it was made


class Trials(dict[int, Trial]):
    """Those that have been handed out and not told, by id."""

    def add(self, rows: Ledger, genotypes: Tree) -> None:
        for row, (number, parents) in enumerate(
            zip(rows.ids.tolist(), rows.table[:, PARENTS].tolist(), strict=True)
        ):
            genotype = jax.tree.map(lambda x, row=row: x[row], genotypes)
            self[number] = Trial(number, genotype, tuple(p for p in parents if p >= 0))
            self[number]._digest = _digest(rows, row)

    def require_own(self, told: Sequence[Any], rows: Ledger) -> None:
        """An id alone is not enough: another optimizer has the same ones."""
        for row, trial in enumerate(told):
            copy = isinstance(trial, Trial) and trial is not self.get(trial.id)
            if copy and trial._digest not in ("", _digest(rows, row)):
                raise UserError(
                    f"Trial {trial.id} has another genotype than the one that is out. It is "
                    "another optimizer's, or was proposed after the save that was restored. "
                    "To keep its evaluation, tell it as `genotypes`."
                )

    def inform(
        self, ids: np.ndarray, told: Sequence[Any], judged: list[Judged], living: Any
    ) -> None:
        """Each learns its outcome, and so does any copy of it that was `told`."""
        survived, outcomes = np.isin(ids, living), ((j.offspring.scores, j.notes) for j in judged)
        scores, notes = jax.tree.map(lambda *x: np.concatenate(x), *outcomes)
        for row, number in enumerate(ids.tolist()):
            own = jax.tree.map(lambda x, row=row: x[row] if x.ndim > 1 else x[row].item(), notes)
            for trial in (self.pop(number, None), *told[row : row + 1]):
                if isinstance(trial, Trial):
                    trial.survived, trial.score, trial.notes = (
                        bool(survived[row]),
                        float(scores[row]),
                        own,
                    )


def _digest(rows: Ledger, row: int) -> str:
    digest = hashlib.blake2b(digest_size=8)
    for x in jax.tree.leaves(rows.genotypes):
        digest.update(
            objects.texts_of(x)[row].encode() if objects.is_objects(x) else x[row].tobytes()
        )
    return digest.hexdigest()


def is_one(trials: Any) -> bool:
    return isinstance(trials, Trial | int | np.integer)


def listed(trials: Any) -> list[Any]:
    found = list(trials) if isinstance(trials, Iterable) else []
    if not found or not all(map(is_one, found)):
        raise UserError(f"`trials` must list trials or their ids, not {trials!r:.60}.")
    return found
