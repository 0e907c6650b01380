"""Genotypes that the user changed between asking and telling."""

import logging
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from nichekit.ask_tell.ledger import ASKED, Ledger
from nichekit.ask_tell.search import Search
from nichekit.ask_tell.trials import Trial
from nichekit.engine.errors import UserError
from nichekit.engine.types import Tree
from nichekit.problems import warm_start

_log = logging.getLogger("nichekit")


def applied(search: Search, rows: Ledger, repaired: Any) -> Ledger:
    """The same rows, with these genotypes."""
    own = warm_start.fitted(warm_start.named(repaired, search.shelf), search.initial, "repaired")
    if (count := len(jax.tree.leaves(own)[0])) != len(rows):
        raise UserError(f"`repaired` must hold the {len(rows)} that are told, not {count}.")
    return Ledger(own, rows.table)


class Watch:
    """Warns, once, of a repair that `tell` would not keep."""

    def __init__(self, search: Search) -> None:
        self.asked: Tree = None  # the very arrays that the user holds
        self._search, self._quiet = search, False

    def of_edits(self, rows: Ledger, told: Sequence[Any]) -> None:
        if self._quiet or self._search.shelf:
            return
        kept = jax.tree.leaves(self._search.shown(rows.genotypes, slice(None)))
        pairs = [
            (trial.genotype, [x[row] for x in kept])
            for row, trial in enumerate(told)
            if isinstance(trial, Trial)
        ]
        if any(_differ(*pair) for pair in (pairs if told else [(self.asked, kept)])):
            self._warn("You changed genotypes that were out, and the unchanged ones are kept.")

    def of_strangers(self, rows: Ledger) -> None:
        if not self._quiet and len(self._search.books.ledger.having(ASKED)) == len(rows):
            self._warn("The asked batch stays out beside `genotypes`, and ask() gives it again.")

    def _warn(self, what: str) -> None:
        self._quiet = True
        _log.warning("%s To keep changed ones in their place, tell them as `repaired`.", what)


def _differ(held: Tree, kept: Sequence[np.ndarray]) -> bool:
    return any(
        np.shape(own) == x.shape and ((own != x) & (x == x)).any()
        for own, x in zip(jax.tree.leaves(held), kept, strict=False)
    )
