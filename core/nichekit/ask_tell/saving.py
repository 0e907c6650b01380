"""An optimizer's file: one NumPy archive, with no pickle."""

import json
from dataclasses import replace
from pathlib import Path
from typing import Any

import jax
import numpy as np

from nichekit.ask_tell.books import Books, Lesson
from nichekit.ask_tell.ledger import ASKED, GIVEN, PARENTS, PLACE, Ledger
from nichekit.ask_tell.rounds import Rounds
from nichekit.ask_tell.search import Search
from nichekit.engine.errors import UserError
from nichekit.engine.types import Evaluation
from nichekit.files import arrays, objects
from nichekit.problems import extras
from nichekit.runs import identity
from nichekit.store import migration
from nichekit.store.folder import FORMAT, format_rows, parse_rows

_COUNTS = ("next_id", "cursor", "broods")


def save(path: Path, search: Search, arguments: dict[str, Any]) -> None:
    books, rounds = search.books, search.rounds
    if rounds:
        rounds.forget_ahead()
    header = {"format": FORMAT, "arguments": arguments, "bare": bool(rounds and rounds.bare)}
    header |= {name: getattr(books, name) for name in _COUNTS}
    texts = {"header": json.dumps(header), "rows": format_rows(search.rows)}
    parts = {name: np.frombuffer(text.encode(), np.uint8) for name, text in texts.items()}
    kept = {"ledger": books.ledger, "last": books.last, "lesson": books.lesson}
    arrays.write_arrays(path, arrays.flatten(parts | kept | {"state": rounds and rounds.state}))


def restore(path: Path, search: Search, arguments: dict[str, Any]) -> None:
    """After an error the search is as it was."""
    stored = arrays.read_arrays(path)
    header = json.loads(bytes(stored.get("header", b"{}")))
    if "arguments" not in header:
        raise UserError(f"{path} was not written by Optimizer.save.")
    if header["format"] > FORMAT:
        raise UserError(f"{path} is in format {header['format']}. Upgrade nichekit.")
    if changes := identity.differences(header["arguments"], arguments):
        raise UserError(f"{path} was saved with {changes[0]}. Give this optimizer the same.")
    try:
        rounds = _rounds(stored, search, header.get("bare", False))
        books = (_books if header["format"] > 2 else _format_2)(stored, header, search, rounds)
    except UserError as error:
        raise UserError(f"{path} does not fit this optimizer. {error}") from None
    search.go_on(rounds, books)


def _rounds(stored: dict[str, Any], search: Search, bare: bool) -> Rounds | None:
    if "state/key" not in stored:
        return None
    slots = arrays.nested(stored)["state"]["population"]
    more = {
        name: extras.shelved(x, None) if objects.is_objects(x) else x
        for name, x in slots.get("extras", {}).items()
    }
    rounds = search.start(Evaluation(slots["fitness"], slots["descriptors"], more), bare)
    like = rounds.program.shapes
    stored = migration.checkpoint(stored, rounds.program.loop, like)
    rounds.driver.state = jax.device_put(arrays.unflatten(stored, {"state": like})["state"])
    rounds.driver.journal.rows = parse_rows(bytes(stored["rows"]).decode())
    return rounds


def _books(stored: dict[str, Any], header: Any, search: Search, rounds: Rounds | None) -> Books:
    like = {"ledger": Ledger.given(search.initial), "last": search.initial}
    found = arrays.unflatten(stored, like, any_length=True)
    if rounds and "lesson/judged/survived" in stored:
        lesson = Lesson(rounds.program.shapes.reproduction, rounds.unjudged())
        found |= arrays.unflatten(stored, {"lesson": lesson})
    return Books(**found, **{name: header[name] for name in _COUNTS})


def _format_2(stored: dict[str, Any], header: Any, search: Search, rounds: Rounds | None) -> Books:
    """It has at most one `brood` out, with its parents' slots, and counts the first rows told."""
    size, lesson = search.size, None
    found = arrays.unflatten(stored, {"initial": search.initial, "last": search.initial})
    ledger = Ledger.given(found["initial"])[header["initial_told"] :]
    left = len(ledger)
    if any(name.startswith("brood/") for name in stored):
        like: dict[str, Any] = {"genotypes": search.initial}
        if rounds and "brood/parents" in stored:
            like |= {
                "parents": stored["brood/parents"],
                "state": rounds.program.shapes.reproduction,
            }
            stored = migration.added(stored, {"brood": like})
        brood = arrays.unflatten(stored, {"brood": like})["brood"]
        ledger = Ledger.given(brood["genotypes"])
        ledger.table[left:, GIVEN] = 0
        ledger, left = ledger.marked(np.arange(header["asked"]), ASKED), 0
        if rounds and "parents" in brood:
            ids = np.append(rounds.state.population.ids, np.int32(-1))
            ledger.table[:, PARENTS] = ids[brood["parents"]]
            if rounds.learns:
                judged = rounds.unjudged()
                offspring = replace(judged.offspring, genotypes=brood["genotypes"])
                lesson = Lesson(brood["state"], judged._replace(offspring=offspring))
                ledger.table[:, PLACE] = np.arange(size)
            else:
                rounds.driver.state = replace(rounds.state, reproduction=brood["state"])
    next_id = int(rounds.state.births) if rounds else 0
    return Books(ledger, found["last"], lesson, next_id, left % size, int(len(ledger) == size))
