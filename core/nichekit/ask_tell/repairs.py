"""Deals with genotypes that the user changed between asking and telling."""

import logging
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from nichekit.ask_tell.genotype_rows import GenotypeRows
from nichekit.ask_tell.genotypes import GenotypeConverter
from nichekit.ask_tell.trial_table import Status, TrialTable
from nichekit.ask_tell.trials import Trial
from nichekit.engine.errors import UserError
from nichekit.engine.types import Tree

_log = logging.getLogger("nichekit")
_CHANGED = "You changed pending genotypes, and the unchanged ones are kept."


def apply(converter: GenotypeConverter, told: TrialTable, repaired: Any) -> TrialTable:
    """Returns the told rows with the `repaired` genotypes in place of their own."""
    genotypes = converter.from_user("repaired", repaired)
    if (count := len(jax.tree.leaves(genotypes)[0])) != told.size:
        raise UserError(f"`repaired` must hold the {told.size} that are told, not {count}.")
    return told._replace(genotype_rows=GenotypeRows.of(genotypes))


class EditWarner:
    """Warns, once, if the user seems to have made a repair that `tell` will not keep."""

    def __init__(self, converter: GenotypeConverter) -> None:
        self.asked: Tree = None  # the very arrays that `ask` gave the user
        self._converter, self._has_warned = converter, False

    def check_edits(self, told: TrialTable, trials: Sequence[Any]) -> None:
        """Compares the told rows with the user's `trials`, or if there are none with `asked`."""
        if self._has_warned or self._converter.are_objects:
            return
        if self._converter.space:
            self._check_designs(self._converter.to_user(told.genotypes()), trials)
            return
        kept = jax.tree.leaves(self._converter.to_user(told.genotypes()))
        pairs = [
            (trial.genotype, [column[row] for column in kept])
            for row, trial in enumerate(trials)
            if isinstance(trial, Trial)
        ]
        if any(_differ(*pair) for pair in (pairs if trials else [(self.asked, kept)])):
            self._warn(_CHANGED)

    def check_external(self, told: TrialTable, table: TrialTable) -> None:
        """Genotypes that are told unasked, as many as were asked for, may be meant as repairs."""
        if not self._has_warned and len(table.rows_with(Status.ASKED)) == told.size:
            self._warn(
                "The asked batch stays pending beside `genotypes`, and ask() gives it again."
            )

    def _check_designs(self, kept: Sequence[Any], trials: Sequence[Any]) -> None:
        held = [getattr(trial, "genotype", None) for trial in trials] or self.asked or ()
        if any(
            isinstance(theirs, dict) and not np.array_equal(theirs.get(name, value), value)
            for theirs, ours in zip(held, kept, strict=False)
            for name, value in ours.items()
        ):
            self._warn(_CHANGED)

    def _warn(self, what: str) -> None:
        self._has_warned = True
        _log.warning("%s To keep changed ones in their place, tell them as `repaired`.", what)


def _differ(users_copy: Tree, kept: Sequence[np.ndarray]) -> bool:
    return any(
        np.shape(theirs) == ours.shape and ((theirs != ours) & (ours == ours)).any()
        for theirs, ours in zip(jax.tree.leaves(users_copy), kept, strict=False)
    )
