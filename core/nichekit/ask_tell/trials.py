"""`Trial`, which is how the user holds one row of the table of trials."""

import hashlib
import threading
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np

from nichekit.ask_tell.compiled_steps import Inserted
from nichekit.ask_tell.genotypes import GenotypeConverter
from nichekit.ask_tell.trial_table import TrialTable
from nichekit.engine.errors import UserError
from nichekit.engine.types import Tree
from nichekit.files import objects


@dataclass(eq=False)
class Trial:
    """A genotype that is out to be evaluated. `tell` fills in `survived`, `score` and `notes`.

    Attributes:
        id: Its number, which it keeps in the population's `ids`.
        genotype: A copy of the genotype, which you may change.
        parents: The ids of its parents, whether they still live or not.
        survived: Whether it was in the population after it was told.
        score: What the competition gave it, or -inf if its evaluation failed.
        notes: The competition's further results for it, by name.
    """

    id: int
    genotype: Any
    parents: tuple[int, ...] = ()
    survived: bool | None = None
    score: float | None = None
    notes: dict[str, Any] = field(default_factory=dict)
    _digest: str = field(default="", init=False, repr=False)  # of the genotype as it was made


class HandedOut:
    """The `Trial` objects that the user holds, by id, so that `tell` can fill in their outcomes."""

    def __init__(self, converter: GenotypeConverter) -> None:
        self._converter = converter
        self._by_id: dict[int, Trial] = {}

    def __bool__(self) -> bool:
        return bool(self._by_id)

    def trials_for(self, table: TrialTable, rows: np.ndarray) -> list[Trial]:
        """The trial of each of these rows. One that was handed out before is the same object."""
        ids = table.ids[rows].tolist()
        new = table.take(rows[[number not in self._by_id for number in ids]])
        kept = new.genotypes() if new.size else None
        genotypes = self._converter.to_user(kept) if new.size else None
        for row, number in enumerate(new.ids.tolist()):
            genotype = jax.tree.map(lambda x, row=row: x[row], genotypes)
            parents = tuple(parent for parent in new.parents[row].tolist() if parent >= 0)
            trial = Trial(number, genotype, parents)
            trial._digest = _digest(kept, row)
            self._by_id[number] = trial
        return [self._by_id[number] for number in ids]

    def require_ours(self, trials: Sequence[Any], told: TrialTable) -> None:
        """Refuses a trial that only shares its id with the row, as another optimizer's would."""
        for row, trial in enumerate(trials):
            is_copy = isinstance(trial, Trial) and trial is not self._by_id.get(trial.id)
            if is_copy and trial._digest not in ("", _digest(told.take([row]).genotypes(), 0)):
                raise UserError(
                    f"Trial {trial.id} has another genotype than the one that is out. It is "
                    "another optimizer's, or was proposed after the save that was restored. "
                    "To keep its evaluation, tell it as `genotypes`."
                )

    def fill_in_outcomes(
        self, ids: np.ndarray, trials: Sequence[Any], batches: Sequence[Inserted], living_ids: Any
    ) -> None:
        """Gives the told `ids` their outcomes, in our trials and in any copies among `trials`."""
        survived, outcomes = np.isin(ids, living_ids), ((b.scores, b.notes) for b in batches)
        scores, notes = jax.tree.map(lambda *x: np.concatenate(x), *outcomes)
        for row, number in enumerate(ids.tolist()):
            note = jax.tree.map(lambda x, row=row: x[row] if x.ndim > 1 else x[row].item(), notes)
            for trial in (self._by_id.get(number), *trials[row : row + 1]):
                if isinstance(trial, Trial):
                    trial.survived, trial.score = bool(survived[row]), float(scores[row])
                    trial.notes = note
            self._by_id.pop(number, None)


class Askers:
    """The threads that hold the asked batch. All have the same, and only one can tell it."""

    def __init__(self) -> None:
        self._holding: set[threading.Thread] = set()
        self._late: set[threading.Thread] = set()  # they hold a batch that another has told

    def add_this_thread(self) -> None:
        self._holding.add(thread := threading.current_thread())
        self._late.discard(thread)

    def clear(self) -> None:
        """Notes that this thread has told the batch."""
        if len(self._holding) > 1:
            self._late |= self._holding - {threading.current_thread()}
        self._holding = set()

    def refuse_if_late(self) -> None:
        """Such a thread's results would be taken for those of the next batch."""
        if threading.current_thread() in self._late:
            self._late.remove(threading.current_thread())
            raise UserError(
                "Another thread got the same batch from ask(), and has told it already. To give "
                "each thread genotypes of its own, use `propose`. If these results are for the "
                "batch that is out now, tell them again."
            )


def is_single(trials: Any) -> bool:
    """Whether this is one trial or one id, and not a list of them."""
    return isinstance(trials, Trial | int | np.integer) and not isinstance(trials, bool)


def as_list(trials: Any) -> list[Any]:
    listed = list(trials) if isinstance(trials, Iterable) else []
    if not listed or not all(map(is_single, listed)):
        raise UserError(f"`trials` must list trials or their ids, not {trials!r:.60}.")
    return listed


def _digest(genotypes: Tree, row: int) -> str:
    digest = hashlib.blake2b(digest_size=8)
    for x in jax.tree.leaves(genotypes):
        digest.update(
            objects.json_texts(x)[row].encode() if objects.is_objects(x) else x[row].tobytes()
        )
    return digest.hexdigest()
