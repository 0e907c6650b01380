"""Fills an `Optimizer`'s table of trials with offspring, as `ask` and `propose` need them."""

import math
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from nichekit.ask_tell.compiled_steps import NewBatch
from nichekit.ask_tell.search import Search
from nichekit.ask_tell.search_state import PendingUpdate, SearchState
from nichekit.ask_tell.trial_table import Status, TrialTable
from nichekit.engine import contracts
from nichekit.engine.errors import UserError
from nichekit.engine.types import State

# An operator is given up on after this many failures in a row, or three for each wanted offspring.
_MOST_FAILURES = 16


def available(search: Search) -> float:
    """How many more rows can be handed out before any is told."""
    state = search.state
    if not (search.operator_learns and state.anybody_alive):
        return math.inf
    count = len(state.trials.rows_with(Status.READY)) + -state.next_row % search.batch_size
    return count if state.pending_update else count + search.batch_size


def breed_until_ready(search: Search, count: int) -> None:
    """Breeds until `count` rows are ready. Failures of an operator that learns may leave fewer.

    Each batch is committed as it is made, so that an error wastes no call of a costly operator.
    """
    if count > (limit := available(search)):
        out = len(search.state.trials.pending_rows())
        and_others = f" and the {out} out" if out else ""
        raise UserError(
            f"{contracts.label(search.operator).capitalize()} learns from each whole batch of "
            f"{search.batch_size} before it makes the next. So it can hand out {limit} more, not "
            f"{count}, until those{and_others} are told. `available` has that number."
        )
    failures = 0
    while (ready := len(search.state.trials.rows_with(Status.READY))) < min(count, limit):
        before = search.with_steps(search.state)
        after, tried = _breed(search, before, count - ready)
        if search.state.trials is not before.trials or search.state.log is not before.log:
            raise UserError("An operator must not ask or tell the Optimizer that has called it.")
        search.commit(after)
        failures = 0 if after.trials.size > before.trials.size else failures + tried
        if failures >= max(_MOST_FAILURES, 3 * count):
            assert after.steps
            causes = (caller.last_failure.text for caller in after.steps.program.callers)
            cause = "\n".join(filter(None, causes))
            raise UserError(f"The operator has failed {failures} times running.\n{cause}")
        limit = available(search)


def _breed(search: Search, state: SearchState, needed: int) -> tuple[SearchState, int]:
    """Adds the rest of a batch to the table, and also returns how many rows were tried.

    A costly operator makes only as many as are `needed`, unless it learns from whole batches.
    """
    assert state.steps and state.loop_state
    size, start = search.batch_size, state.next_row
    learning = search.operator_learns and state.anybody_alive
    end = min(size, start + needed) if state.steps.operator_is_costly and not learning else size
    batch = _new_batch(search, state, start, end)
    new = TrialTable.of_offspring(search.converter.from_engine(batch.genotypes), batch.parents)
    if learning and start == 0 and batch.succeeded.any():
        new = new._replace(batch_row=np.arange(size, dtype=np.int32))
        outcome = state.steps.blank_outcome(search.converter.to_engine(new.genotypes()))
        state = state._replace(pending_update=PendingUpdate(batch.operator_state, outcome))
    elif state.anybody_alive and not learning and jax.tree.leaves(batch.operator_state):
        state = state.with_operator_state(batch.operator_state)
    state = state._replace(
        trials=state.trials.append(new if batch.succeeded.all() else new.take(batch.succeeded)),
        next_row=end % size,
        batches_bred=state.batches_bred + 1,
        bred_ahead=None,
    )
    return state, end - start


def _new_batch(search: Search, state: SearchState, start: int, end: int) -> NewBatch:
    """A batch whose rows from `start` to `end` are new offspring."""
    assert state.steps and state.loop_state
    if not state.anybody_alive:
        return state.steps.breed(
            _with_fallback_parents(search, state), state.batches_bred, start, end
        )
    if state.bred_ahead and (start, end) == (0, search.batch_size):
        return state.bred_ahead
    return state.steps.breed(state.loop_state, state.batches_bred, start, end)


def _with_fallback_parents(search: Search, state: SearchState) -> State:
    """An engine's state in which the fallback parents are alive, and equally fit."""
    assert state.loop_state
    population = state.loop_state.population
    parents = search.converter.to_engine(state.fallback_parents.gather())
    slots, count = np.arange(len(population.alive)), len(jax.tree.leaves(parents)[0])
    zeros: Any = np.zeros_like(population.scores)
    alive: Any = slots < count
    genotypes = jax.tree.map(lambda x: x[slots % count], parents)
    population = replace(population, genotypes=genotypes, fitness=zeros, scores=zeros, alive=alive)
    return replace(state.loop_state, population=population)
