"""Finds the best that a run has seen, and the feasible among a population, for a `Result`."""

from numbers import Real
from typing import Any

import jax
import numpy as np

from nichekit.engine import feasibility
from nichekit.engine.errors import UserError
from nichekit.engine.types import Population, State
from nichekit.files import objects

_FIELDS = ("fitness", "descriptors", "genotypes")


def kept_in(state: State | None) -> Population | None:
    """The members of the first metric's archive that has any, or else of the run's own."""
    for kept in (*state.metrics, state.archive) if state else ():
        # Before archives had details, `best_ever` was the only one, and is known by its offset.
        is_archive = hasattr(kept, "added_details") or all(
            hasattr(kept, x) for x in ("grid", "offset")
        )
        if (
            is_archive
            and all(hasattr(kept, name) for name in _FIELDS)
            and np.any(kept.fitness > -np.inf)
        ):
            return _members(kept)
    return None


def _members(kept: Any) -> Population:
    """Rows that were stored before archives had details know no lineage and no extras."""
    filled = np.flatnonzero(kept.fitness > -np.inf)
    fitness, descriptors, genotypes, details = jax.tree.map(
        lambda x: x[filled],
        (*(getattr(kept, name) for name in _FIELDS), dict(getattr(kept, "added_details", {}))),
    )
    if not np.all(details.get("samples", 0)):
        details = {}
    members = Population(
        genotypes=genotypes,
        fitness=fitness,
        descriptors=descriptors,
        encoded=None,
        scores=fitness,
        alive=np.ones(len(filled), bool),  # type: ignore[arg-type]
        **{"extras": {}} | details,
    )
    oldest_first = np.argsort(members.ids, stable=True)
    return jax.tree.map(lambda x: x[oldest_first], members)


def feasible_rows(population: Population) -> np.ndarray:
    """The rows of those whose extra `violation`, if there is one, is not above 0."""
    values = population.extras.get(feasibility.VIOLATION)
    if isinstance(values, objects.Objects):  # some results had none, or it is not a number
        return np.flatnonzero([not any(map(_is_above_0, jax.tree.leaves(x))) for x in values])
    everybody = np.arange(len(population.alive))
    if values is None or not len(everybody):
        return everybody
    try:
        return np.flatnonzero(np.asarray(feasibility.violation(population.extras)) == 0)
    except UserError:
        return everybody


def _is_above_0(value: Any) -> bool:
    return isinstance(value, Real) and not float(value) <= 0


def spans(population: Population, bounds: Any) -> np.ndarray:
    """Each descriptor's scale [D]: the width of its bounds, or else the range of its values."""
    points = np.asarray(population.descriptors, float)
    if bounds is not None:
        low, high = (np.asarray(side, float) for side in bounds)
        return np.broadcast_to(high - low, points.shape[1:])
    ranges = np.ptp(points, axis=0) if len(points) else np.ones(points.shape[1])
    return np.where(ranges > 0, ranges, 1.0)
