"""`SearchState`: everything about an `Optimizer` that changes, as one immutable value."""

from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from nichekit.ask_tell.compiled_steps import CompiledSteps, NewBatch
from nichekit.ask_tell.genotype_rows import GenotypeRows
from nichekit.ask_tell.trial_table import Status, TrialTable
from nichekit.engine.errors import UserError
from nichekit.engine.selection import Outcome
from nichekit.engine.types import Row, State, Tree
from nichekit.store.history import PopulationSample


class PendingUpdate(NamedTuple):
    """A batch that the operator will learn from, once all of it has been told."""

    operator_state: Tree  # as it was after making the batch
    outcome: Outcome  # of the rows that have been told so far


class Log:
    """The logged rows as a linked list, so that adding one copies and changes nothing."""

    __slots__ = ("earlier", "last")

    def __init__(self, earlier: "Log | None", last: Row) -> None:
        self.earlier, self.last = earlier, last

    @staticmethod
    def of(rows: Iterable[Row]) -> "Log | None":
        log = None
        for row in rows:
            log = Log(log, row)
        return log

    def __reduce__(self) -> tuple[object, ...]:
        return Log.of, (self.rows(),)  # or copying a long one would recurse too deeply

    def rows(self) -> list[Row]:
        """All the rows, the earliest first."""
        rows, log = [self.last], self
        while log.earlier:
            log = log.earlier
            rows.append(log.last)
        return rows[::-1]


class SearchState(NamedTuple):
    """The state of an `Optimizer`.

    Attributes:
        trials: The genotypes that have been made and not yet told.
        fallback_parents: The genotypes to breed from while nobody is alive.
        next_id: The id that the next trial gets.
        next_row: The row of a batch that is bred next. A costly operator fills one bit by bit.
        batches_bred: How often the operator has been called in this generation.
        pending_update: The batch that an operator which learns is waiting for.
        steps: The compiled functions. They are None until something has needed them.
        loop_state: The engine's state, once there are `steps`.
        bred_ahead: The next batch, if it was bred in the same call as the last competition.
        log: The row of metrics of each `tell`.
        history: Samples of earlier populations.
    """

    trials: TrialTable
    fallback_parents: GenotypeRows
    next_id: int = 0
    next_row: int = 0
    batches_bred: int = 0
    pending_update: PendingUpdate | None = None
    steps: CompiledSteps | None = None
    loop_state: State | None = None
    bred_ahead: NewBatch | None = None
    log: Log | None = None
    history: tuple[PopulationSample, ...] = ()

    @property
    def shapes_fixed(self) -> bool:
        """Whether a valid evaluation has been told, which fixes the shapes of all later ones."""
        if not self.log:
            return False
        return self.log.last["evaluations"] > self.log.last["invalid_evaluations"]

    @property
    def anybody_alive(self) -> bool:
        return bool(self.log and self.log.last["population_size"])

    @property
    def rows(self) -> list[Row]:
        return self.log.rows() if self.log else []

    def with_ids(self, rows: np.ndarray) -> "SearchState":
        """Gives an id to each of these rows that has none."""
        trials, next_id = self.trials.with_ids(rows, self.next_id)
        return self._replace(trials=trials, next_id=next_id)

    def with_operator_state(self, operator_state: Tree) -> "SearchState":
        assert self.loop_state
        return self._replace(loop_state=replace(self.loop_state, reproduction=operator_state))

    def pop_asked(self, batch_size: int) -> tuple["SearchState", TrialTable]:
        """Takes out the rows that `ask` gave, and drops the offspring that were not handed out.

        Proposed trials stay, and so do the user's own genotypes that are still waiting.
        """
        asked = self.trials.rows_with(Status.ASKED)
        trials, next_id = self.trials.with_ids(asked, self.next_id)
        state = self._replace(next_id=next_id, fallback_parents=trials.genotype_rows)
        if len(asked) == trials.size:
            return state._replace(trials=trials.take(slice(0)), next_row=0), trials
        waiting = trials.from_user & (trials.status == Status.READY)
        staying = trials.take(waiting | (trials.status == Status.PROPOSED))
        next_row = int(waiting.sum()) % batch_size
        return state._replace(trials=staying, next_row=next_row), trials.take(asked)

    def pop_trials(self, ids: list[int]) -> tuple["SearchState", TrialTable]:
        """Takes out the rows with these ids, in this order. Each must be out."""
        out = self.trials.pending_rows()
        out = out[
            np.isin(self.trials.ids[out], ids) if len(ids) > 1 else self.trials.ids[out] == ids[0]
        ]
        row_of = dict(zip(self.trials.ids[out].tolist(), out.tolist(), strict=True))
        rows: list[int] = []
        for number in ids:
            if number in row_of and number >= 0:
                rows.append(row_of.pop(number))
            elif number in self.trials.ids[rows]:
                raise UserError(f"Trial {number} is listed twice.")
            elif 0 <= number < self.next_id:
                raise UserError(f"Trial {number} has been told already.")
            else:
                raise UserError(f"Trial {number} was never proposed.")
        staying = np.ones(self.trials.size, bool)
        staying[rows] = False
        return self._replace(trials=self.trials.take(staying)), self.trials.take(np.array(rows))

    def with_external_ids(self, genotypes: Tree) -> tuple["SearchState", TrialTable]:
        """Makes rows, with ids, for genotypes that the user evaluated without asking for them."""
        external = TrialTable.of_user(genotypes)
        external, next_id = external.with_ids(np.arange(external.size), self.next_id)
        return self._replace(next_id=next_id), external
