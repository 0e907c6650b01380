"""Runs one generation of an `Optimizer` on trials that have been told. It commits nothing."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np

from nichekit.ask_tell.compiled_steps import CompiledSteps, EvaluatedBatch, Inserted
from nichekit.ask_tell.search import Search
from nichekit.ask_tell.search_state import Log, PendingUpdate, SearchState
from nichekit.ask_tell.trial_table import TrialTable
from nichekit.engine.errors import UserError
from nichekit.engine.selection import Outcome
from nichekit.engine.types import Evaluation, State
from nichekit.inputs import extras, warm_start
from nichekit.inputs.schema import EvaluationSchema, is_valid
from nichekit.runs import advice
from nichekit.runs.program import as_row
from nichekit.store import history


class Told(NamedTuple):
    """Rows that have left the table of trials, with their evaluation and its schema."""

    trials: TrialTable
    evaluation: Evaluation
    schema: EvaluationSchema


def run_generation(
    search: Search, state: SearchState, told: Told, breed_ahead: bool
) -> tuple[SearchState, list[Inserted]]:
    """Has the told rows compete, a batch at a time. Returns the new state and each batch's fate.

    `breed_ahead` says that a whole batch is likely to be asked for next.
    """
    previous_steps, state = state.steps, _compiled_for(search, state, told)
    assert state.steps and state.loop_state
    steps, loop_state, pending = state.steps, state.loop_state, state.pending_update
    insertions = []
    for number, (batch, batch_rows) in enumerate(_as_batches(search, steps, told)):
        inserted = steps.insert_batch(loop_state, batch, number, breed_ahead)
        loop_state, measured = inserted.state, inserted.measured
        insertions.append(inserted)
        if not inserted.outcome:  # the operator does not learn
            continue
        if pending and (rows := np.flatnonzero(batch.wanted & (batch_rows >= 0))).size:
            outcome = _copy_rows(inserted.outcome, rows, pending.outcome, batch_rows[rows])
            pending = pending._replace(outcome=outcome)
        if (rows := np.flatnonzero(batch.wanted & (batch_rows < 0))).size:  # not from its batch
            outcome = _copy_rows(inserted.outcome, rows, steps.blank_outcome(), rows)
            loop_state, reported = steps.update_operator(
                loop_state, loop_state.reproduction, outcome, number, from_elsewhere=True
            )
            measured = measured | reported
    if pending and (state.trials.batch_row < 0).all():  # the whole batch has now been told
        loop_state, reported = steps.update_operator(loop_state, *pending, 0, from_elsewhere=False)
        measured, pending = measured | reported, None
    state = state._replace(pending_update=pending, batches_bred=0, bred_ahead=inserted.bred_ahead)
    row = _metrics_row(search, loop_state, inserted.counters, measured)
    if steps is not previous_steps:  # provisional steps do not measure everything
        rows_so_far = [{name: old.get(name, math.nan) for name in row} for old in state.rows]
        state = state._replace(log=Log.of(rows_so_far))
    samples = state.history
    if (generation := int(row["generation"])) % search.experiment.log_every == 0:
        constrained = search.experiment.loop.competition.constrained
        samples = history.extend(samples, loop_state.population, generation, constrained)
    state = state._replace(loop_state=loop_state, log=Log(state.log, row), history=samples)
    return state, insertions


def compete_again(search: Search, descriptors: np.ndarray) -> SearchState:
    """Has the population compete on new descriptors [N, D], and replaces the last logged row."""
    state = search.state
    assert state.steps and state.log
    loop_state, measured = state.steps.compete_again(state.loop_state, descriptors)
    row = _metrics_row(search, loop_state, loop_state, measured)
    return state._replace(loop_state=loop_state, bred_ahead=None, log=Log(state.log.earlier, row))


def _metrics_row(search: Search, loop_state: State, counters: Any, measured: Any) -> Any:
    """The row to log. It raises if the competition has failed, and gives any warnings."""
    competition = search.experiment.loop.competition
    advice.refuse_nan_scores(competition, counters.nan_scores, counters.generation)
    row = as_row(counters.generation, counters.evaluations, measured)
    search.adviser.check(loop_state, row)
    return row


def _compiled_for(search: Search, state: SearchState, told: Told) -> SearchState:
    """The state with steps that can take this evaluation. They are compiled anew if need be."""
    old = state.steps
    if (
        old
        and not old.provisional
        and (old.schema is told.schema or old.schema.matches(told.schema))
        and old.schema.descriptor_names == told.schema.descriptor_names
    ):
        return state
    try:
        steps = search.compile(told.schema)
    except UserError as error:
        if old and state.shapes_fixed and (names := told.schema.new_objects(old.schema)):
            raise UserError(
                f"Every `tell` must give the `extras` {names} as before, as numbers of the same "
                f"shape, since a component computes with them. {error}"
            ) from error
        if is_valid(told.evaluation.fitness, told.evaluation.descriptors).any():
            raise
        # Only failures have been told, and they show too little of the shapes.
        steps = old if old and old.provisional else search.compile_provisional()
    pending = state.pending_update
    if state.shapes_fixed:  # an extra has been widened
        loop_state = extras.cast(state.loop_state, steps.program.shapes)
        if pending:
            outcome = extras.cast(pending.outcome, steps.blank_outcome())
            pending = PendingUpdate(pending.operator_state, outcome)
    else:  # nobody has lived yet, so only the counters carry over
        loop_state = steps.first_state()
        if before := state.loop_state:
            loop_state = replace(
                loop_state,
                generation=before.generation,
                invalid=before.invalid,
                evaluations=before.evaluations,
            )
    return state._replace(steps=steps, loop_state=loop_state, pending_update=pending)


def _as_batches(
    search: Search, steps: CompiledSteps, told: Told
) -> list[tuple[EvaluatedBatch, np.ndarray]]:
    """Splits the told rows into batches of the compiled size, each with its column `batch_row`."""
    trials, evaluation = told.trials, told.evaluation
    if steps.provisional:
        blank = steps.schema.blank(trials.size)
        evaluation = blank._replace(fitness=blank.fitness + np.nan)
    everything = EvaluatedBatch(
        genotypes=search.converter.to_engine(trials.genotypes()),
        lineage=np.concatenate([trials.ids[:, None], trials.parents], axis=1),
        fitness_and_descriptors=np.concatenate(
            [evaluation.fitness[:, None], evaluation.descriptors], axis=1
        ),
        extras=evaluation.extras,
    )
    if trials.size == search.batch_size:
        return [(everything, trials.batch_row)]
    batches = warm_start.split_into_batches((everything, trials.batch_row), search.batch_size)
    (last, _), wanted = batches[-1]
    last.lineage[~wanted, 0] = -1
    return [batch for batch, _ in batches]


def _copy_rows(source: Outcome, rows: np.ndarray, target: Outcome, places: np.ndarray) -> Outcome:
    """A copy of the target, with these rows of the source at these places."""
    if np.array_equal(rows, places) and len(rows) == len(target.survived):
        return source

    def copy_column(values: Any, into: Any) -> np.ndarray:
        into = np.array(into)
        into[places] = np.asarray(values)[rows]
        return into

    return jax.tree.map(copy_column, source, target)
