"""Looks at a search as it runs, and tells the user of signs that something is wrong."""

import functools
import logging
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from nichekit.engine import contracts, feasibility, selection
from nichekit.engine.errors import UserError
from nichekit.engine.loop import Loop
from nichekit.engine.types import Competition, Population, Row, State
from nichekit.files import objects

_log = logging.getLogger("nichekit")
_MOST_UNEQUAL_BOUNDS, _MOST_UNEQUAL_SPREADS, _MOST_OUTSIDE = 30, 300, 0.2
_MANY_DESCRIPTORS = 32
_SETTLED = 5000  # evaluations
_MOST_INVALID, _FEWEST_TO_JUDGE = 0.95, 64  # a share of the evaluations, and of how many


def refuse_nan_scores(competition: Competition, count: Any, generation: Any) -> None:
    """Stops the search if the competition has given `count` living individuals a NaN score."""
    if count := int(count):
        raise UserError(
            f"In {contracts.label(competition)}: {count} living individuals got NaN scores "
            f"by generation {int(generation)}. Empty slots have fitness -inf, so mask "
            "them before any arithmetic. `nichekit check` tries the usual causes."
        )


class Adviser:
    """Looks at each logged row, and gives each warning once."""

    def __init__(self, loop: Loop, last_generation: int) -> None:
        self._loop, self._last, self._logs = loop, last_generation, 0
        self._warned: set[str] = set()
        self._counted_from: Row | None = None

    def check(self, state: State, row: Row) -> None:
        for warning in self._warnings(state, row):
            if warning and warning not in self._warned:
                self._warned.add(warning)
                _log.warning("Generation %d: %s", row["generation"], warning)

    def _warnings(self, state: State, row: Row) -> Iterator[str | None]:
        competition = self._loop.competition
        if row["population_size"]:
            yield competition.advise(row)
            yield self._invalid_warning(row)
            self._logs += 1
            if self._logs.bit_count() == 1 or row["generation"] == self._last:
                yield from self._range_warnings(state.population, row)
                yield unaveraged_extras_warning(state.population)
                yield _tiny_values_warning(state.population)
                yield _genes_outside_warning(self._loop, state.population)
                yield competition.chances and self._chances_warning(state)
        elif row["invalid_evaluations"] >= row["evaluations"]:
            yield "Nobody is alive: every evaluation was invalid."
        else:
            who, cause = contracts.label(competition), competition.advise(row) or ""
            yield f"Nobody is alive: {who} has eliminated everybody. {cause}".strip()

    def _range_warnings(self, population: Population, row: Row) -> Iterator[str]:
        """Only the feasible count, and random designs may well lie anywhere."""
        if self._loop.competition.constrained:
            population, is_last = (
                feasibility.only_feasible(population),
                row["generation"] == self._last,
            )
            if is_last and not np.any(population.alive):
                yield "Nobody is feasible yet: every survivor has a `violation` above 0."
            if not (np.any(population.alive) and row["evaluations"] >= _SETTLED):
                return
        yield from _population_warnings(self._loop, population, row)

    def _invalid_warning(self, row: Row) -> str | None:
        """Looks at the evaluations since the row from which it last counted."""
        before = self._counted_from = self._counted_from or row
        spent, lost = (row[name] - before[name] for name in ("evaluations", "invalid_evaluations"))
        if spent < (_FEWEST_TO_JUDGE if row["generation"] != self._last else 8):
            return None
        self._counted_from = row
        if lost < _MOST_INVALID * spent:
            return None
        return (
            "Nearly all recent offspring were invalid: they failed, or their fitness or descriptor "
            "was not finite. The operator's steps may be too large, or its genes may need bounds."
        )

    def _chances_warning(self, state: State) -> str | None:
        chances = np.asarray(self._raw_chances(state.competition, state.population))
        if fault := selection.fault_in_chances(chances[np.asarray(state.population.alive)]):
            return f"In {contracts.label(self._loop.competition)}: {fault}"
        return None

    @functools.cached_property
    def _raw_chances(self) -> Any:
        return jax.jit(functools.partial(selection.raw_chances, self._loop.competition))


def unaveraged_extras_warning(population: Population) -> str | None:
    """Looks for floats among the extras that are objects, if anybody has several samples."""
    columns = {name: x for name, x in population.extras.items() if objects.holds_objects(x)}
    alive = np.asarray(population.alive)
    if not (columns and (np.asarray(population.samples)[alive] > 1).any()):
        return None
    for name, column in columns.items():
        values = objects.resolve_refs(jax.tree.map(lambda x: np.asarray(x)[alive], column))
        if any(isinstance(value, float) for value in values):
            return (
                f"The extra {name!r} holds objects, as it does once a result has left it out. So "
                "it is one sample's value, and not a mean. Return a float every time, or NaN."
            )
    return None


def _tiny_values_warning(population: Population) -> str | None:
    """XLA takes a float below the least normal one for 0, and a distance squares its parts."""
    alive = np.asarray(population.alive)
    fitness, points = (np.asarray(x)[alive] for x in (population.fitness, population.descriptors))
    least = np.finfo(fitness.dtype).tiny
    if 0 < np.abs(fitness).max() < least:
        return "Every fitness is so small that it counts as 0. Multiply it, or take its logarithm."
    if 0 < np.ptp(points, axis=0).max(initial=0) < 1000 * np.sqrt(least):
        return "The descriptors are so close that their distances round to 0. Use smaller units."
    return None


def _genes_outside_warning(loop: Loop, population: Population) -> str | None:
    if not loop.reproduction.limits:
        return None
    alive, genotypes = np.asarray(population.alive), jax.device_get(population.genotypes)
    sides = map(jax.tree.leaves, (genotypes, *loop.reproduction.limits(genotypes)))
    for genes, *limits in zip(*sides, strict=True):
        low, high = (x.astype(genes.dtype) if genes.dtype.kind == "f" else x for x in limits)
        if ((genes < low) | (genes > high))[alive].any():
            return (
                "Some survivors have genes outside the operator's `bounds`. Those hold only for "
                "offspring, so make the first genotypes within them too."
            )
    return None


def _population_warnings(loop: Loop, population: Population, row: Row) -> Iterator[str]:
    alive, task = np.asarray(population.alive), loop.task
    fitness, points = (
        np.asarray(population.fitness)[alive],
        np.asarray(population.descriptors)[alive],
    )
    if "qd_score" in row and fitness.min() + np.array(task.fitness_offset, fitness.dtype) < 0:
        yield (
            "Some fitnesses are negative even with the offset, so the QD score can fall as "
            "coverage rises. Set the task's fitness_offset to at least minus the worst fitness."
        )
    if task.bounds is None:
        widths, most = np.ptp(points, axis=0), _MOST_UNEQUAL_SPREADS
        if len(points) < 8:  # too few to show the ranges
            return
    else:
        low, high = np.asarray(contracts.bounds(task.bounds, points.shape[1]))
        widths, most = high - low, _MOST_UNEQUAL_BOUNDS
        if (np.abs(points - (low + high) / 2) > 0.501 * widths).any(1).mean() > _MOST_OUTSIDE:
            yield (
                "Many descriptors lie outside the bounds, and a grid counts them in its edge "
                "cells."
                + (
                    ""
                    if task.space
                    else " If genes have left their range, give the operator `bounds`."
                )
                + (
                    f" The bounds were read as low ({low[0]:g}, {low[1]:g}) and high ({high[0]:g}, "
                    f"{high[1]:g}), not as a pair for each descriptor. If you meant pairs, write "
                    f"bounds=([{low[0]:g}, {high[0]:g}], [{low[1]:g}, {high[1]:g}])."
                    if not task.descriptor_names
                    and np.size(task.bounds[0]) == 2
                    and low[0] < low[1] != high[0] < high[1]
                    else ""
                )
            )
    # Of many, as in an embedding, a few may well be next to constant.
    narrow = (
        np.median(widths)
        if len(widths) > _MANY_DESCRIPTORS
        else widths.min(where=widths > 0, initial=np.inf)
    )
    unequal = widths.max() > most * narrow > 0
    if unequal and not (loop.competition.scale_free or loop.encoder):
        yield (
            "The descriptors' ranges are very unequal, so in a distance the small ones count for "
            "almost nothing. To scale each by its range, wrap the competition in `scaled`."
        )
