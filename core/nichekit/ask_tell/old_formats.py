"""Reads the optimizers that were saved in formats 2 and 3."""

import re
from typing import Any

import numpy as np

from nichekit.ask_tell.genotype_rows import GenotypeRows
from nichekit.ask_tell.search import Search
from nichekit.ask_tell.search_state import PendingUpdate, SearchState
from nichekit.ask_tell.trial_table import Status, TrialTable
from nichekit.files import arrays
from nichekit.store import migration

_RENAMED_SINCE_3 = {
    "ledger/genotypes": "trials/genotypes",
    "last": "fallback_parents",
    "lesson/own": "pending_update/operator_state",
    "lesson/judged/offspring": "pending_update/outcome/individuals",
    "lesson/judged": "pending_update/outcome",
}


def from_format_3(
    stored: dict[str, Any], header: dict[str, Any]
) -> tuple[dict[str, Any], dict[str, Any]]:
    """Gives the arrays and the header today's names. The trials' columns were one matrix."""
    old_prefix = re.compile(f"^({'|'.join(_RENAMED_SINCE_3)})(?=/|$)")
    renamed = {
        old_prefix.sub(lambda match: _RENAMED_SINCE_3[match[1]], name): values
        for name, values in stored.items()
    }
    if (matrix := stored.get("ledger/table")) is not None:
        renamed |= {
            "trials/ids": matrix[:, 0],
            "trials/parents": matrix[:, 1:3],
            "trials/status": matrix[:, 3],
            "trials/from_user": matrix[:, 4] > 0,
            "trials/batch_row": matrix[:, 5],
        }
    fields = {"next_row": "cursor", "batches_bred": "broods", "provisional": "bare"}
    return renamed, header | {new: header[old] for new, old in fields.items()}


def read_format_2_trials(
    stored: dict[str, Any], header: dict[str, Any], search: Search, state: SearchState
) -> SearchState:
    """Adds the trials to a state that has the engine's.

    Format 2 has no table. It counts how many of the first genotypes were told, and has at most one
    batch out, as a `brood` with its parents' slots.
    """
    size = search.batch_size
    first = arrays.unflatten(stored, {"initial": search.initial, "last": search.initial})
    waiting = TrialTable.of_user(first["initial"]).take(slice(header["initial_told"], None))
    state = state._replace(
        trials=waiting,
        fallback_parents=GenotypeRows.of(first["last"]),
        next_id=int(state.loop_state.births) if state.loop_state else 0,
        next_row=waiting.size % size,
    )
    if any(name.startswith("brood/") for name in stored):
        state = _with_brood(stored, header["asked"], search, state)
    return state._replace(batches_bred=int(state.trials.size == size))


def _with_brood(
    stored: dict[str, Any], asked: int, search: Search, state: SearchState
) -> SearchState:
    """Makes the table from the batch that was out. It begins with any first genotypes left."""
    like: dict[str, Any] = {"genotypes": search.initial}
    if state.steps and "brood/parents" in stored:
        operator_state = state.steps.program.shapes.reproduction
        like |= {"parents": stored["brood/parents"], "state": operator_state}
        stored = migration.with_optional_leaves(stored, {"brood": like})
    brood = arrays.unflatten(stored, {"brood": like})["brood"]
    trials = TrialTable.of_user(brood["genotypes"]).with_status(np.arange(asked), Status.ASKED)
    trials = trials._replace(from_user=np.arange(trials.size) < state.trials.size)
    if state.steps and state.loop_state and "parents" in brood:
        ids = np.append(state.loop_state.population.ids, np.int32(-1))  # so that slot -1 has id -1
        trials = trials._replace(parents=ids[brood["parents"]])
        if search.operator_learns:
            outcome = state.steps.blank_outcome(brood["genotypes"])
            trials = trials._replace(batch_row=np.arange(trials.size, dtype=np.int32))
            state = state._replace(pending_update=PendingUpdate(brood["state"], outcome))
        else:
            state = state.with_operator_state(brood["state"])
    return state._replace(trials=trials, next_row=0)
