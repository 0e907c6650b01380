"""Saves an `Optimizer` as one NumPy archive, with no pickle, and restores it."""

import json
from pathlib import Path
from typing import Any

import jax
import numpy as np

from nichekit.ask_tell import old_formats
from nichekit.ask_tell.genotype_rows import GenotypeRows
from nichekit.ask_tell.search import Search
from nichekit.ask_tell.search_state import Log, PendingUpdate, SearchState
from nichekit.ask_tell.trial_table import TrialTable
from nichekit.engine.errors import UserError
from nichekit.files import arrays, structure
from nichekit.inputs.schema import EvaluationSchema
from nichekit.store import checkpoint, history, migration, provenance
from nichekit.store.folder import FORMAT, format_rows, parse_rows
from nichekit.store.provenance import Provenance

_COUNTERS = ("next_id", "next_row", "batches_bred")
_FORMER_DEFAULT = "has_former_default"


def to_arrays(search: Search, settings: Provenance, former_default: bool = False) -> dict[str, Any]:
    """What an archive holds: a JSON `header`, the logged `rows` as CSV, and the state's arrays."""
    state, header = search.state, {"format": FORMAT, **settings.to_record()}
    if former_default:
        header[_FORMER_DEFAULT] = True
    header |= {name: getattr(state, name) for name in _COUNTERS}
    contents = {
        "rows": np.frombuffer(format_rows(state.rows).encode(), np.uint8),
        "trials": state.trials.as_arrays(search.initial),
        "fallback_parents": state.fallback_parents.gather(),
        "pending_update": state.pending_update,
        "history": jax.tree.map(np.asarray, state.history),
    }
    if steps := state.steps:
        names = steps.schema.descriptor_names
        header |= {"provisional": steps.provisional, "descriptor_names": names}
        contents |= {
            "state": state.loop_state,
            "outline": checkpoint.outline_array(state.loop_state),
        }
    return arrays.flatten(
        contents | {"header": np.frombuffer(json.dumps(header).encode(), np.uint8)}
    )


def read(path: Path, search: Search, settings: Provenance) -> SearchState:
    """Returns the saved state, if it was saved with these `settings`."""
    stored = arrays.read_arrays(path)
    header = json.loads(bytes(stored.get("header", b"{}")))
    if header.get("format", 0) > FORMAT:
        raise UserError(f"{path} is in format {header['format']}. Upgrade nichekit.")
    if "provenance" in header:
        saved_with = Provenance.from_stored("", {}, header)
    elif "arguments" in header:
        saved_with = provenance.of_old_optimizer(header["arguments"])
    else:
        raise UserError(f"{path} was not written by Optimizer.save.")
    if differences := saved_with.differences(settings):
        raise UserError(f"{path} was saved with {differences[0]}. Give this optimizer the same.")
    try:
        return from_arrays(stored, search)
    except UserError as error:
        raise UserError(f"{path} does not fit this optimizer. {error}") from None


def may_have_a_former_default(path: Path) -> bool:
    """Whether the file is of an older format, or goes on from one that had such a default."""
    header = json.loads(bytes(arrays.read_arrays(path).get("header", b"{}")))
    return header.get("format", FORMAT) < FORMAT or _FORMER_DEFAULT in header


def from_arrays(stored: dict[str, Any], search: Search) -> SearchState:
    """The state in what `to_arrays` returned, in any format."""
    header = json.loads(bytes(stored["header"]))
    if header["format"] == 3:
        stored, header = old_formats.from_format_3(stored, header)
    state = _read_engine(stored, header, search)
    if header["format"] == 2:
        return old_formats.read_format_2_trials(stored, header, search, state)
    return _read_trials(stored, header, search, state)


def _read_engine(stored: dict[str, Any], header: dict[str, Any], search: Search) -> SearchState:
    """A state with the saved engine's state and log, and steps that fit those."""
    state = SearchState(TrialTable.of_user(search.initial), GenotypeRows.of(search.initial))
    if "state/key" not in stored:
        return state
    schema = EvaluationSchema.of(checkpoint.population(stored), header.get("descriptor_names", ()))
    steps = search.compile(schema, header.get("provisional", False))
    like = steps.program.shapes
    stored = migration.checkpoint(stored, steps.loop, like)
    loop_state = jax.device_put(arrays.unflatten(stored, {"state": like})["state"])
    log = Log.of(parse_rows(bytes(stored["rows"]).decode()))
    return state._replace(
        steps=steps, loop_state=loop_state, log=log, history=_read_history(stored)
    )


def _read_history(stored: dict[str, Any]) -> tuple[history.PopulationSample, ...]:
    """The samples of earlier generations. Formats before 4 have none."""
    named = structure.guess({n: x for n, x in stored.items() if n.startswith("history/")})
    return tuple(map(history.from_arrays, named.get("history", ())))


def _read_trials(
    stored: dict[str, Any], header: dict[str, Any], search: Search, state: SearchState
) -> SearchState:
    like = {"trials": state.trials.as_arrays(search.initial), "fallback_parents": search.initial}
    fields = arrays.unflatten(stored, like, any_length=True)
    fields["trials"] = TrialTable.from_arrays(**fields["trials"])
    fields["fallback_parents"] = GenotypeRows.of(fields["fallback_parents"])
    if state.steps and "pending_update/outcome/survived" in stored:
        update = PendingUpdate(state.steps.program.shapes.reproduction, state.steps.blank_outcome())
        fields |= arrays.unflatten(stored, {"pending_update": update})
    return state._replace(**fields, **{name: header[name] for name in _COUNTERS})
