"""A search as a ledger of trials: rows are bred into it, handed out, and told in any order."""

import functools
import math
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from nichekit.ask_tell import told
from nichekit.ask_tell.books import Books, Lesson
from nichekit.ask_tell.ledger import ID, PLACE, READY, Ledger
from nichekit.ask_tell.rounds import Entries, Judged, Rounds
from nichekit.config.experiment import Experiment
from nichekit.engine import contracts
from nichekit.engine.errors import UserError
from nichekit.engine.types import Evaluation, Reproduction, Row, State, Tree
from nichekit.files import objects
from nichekit.problems import extras, warm_start

_MOST_FAILURES = 16  # in a row, of an operator, or three times as many as were wanted


class Search:
    """`rounds` waits for the first evaluation, which shows the shapes."""

    def __init__(self, experiment: Experiment, initial: Tree, types: Tree, least_size: int) -> None:
        self.experiment, self.initial, self._types = experiment, initial, types
        self.size, self._least_size = experiment.loop.batch_size, least_size
        self.shelf = objects.Shelf(objects.codec_of(initial), initial) if types is None else None
        self.rounds: Rounds | None = None
        self._edges = _rounded_outward(experiment.loop.reproduction, initial, types)
        ledger = Ledger.given(self._inside(initial))
        self.books = Books(ledger, ledger.genotypes, cursor=len(ledger) % self.size)
        self._operator = experiment.loop.reproduction
        self._learns = contracts.learns(self._operator)
        self.settled = self._alive = False  # whether a valid evaluation has fixed the shapes

    @property
    def rows(self) -> list[Row]:
        return self.rounds.driver.journal.rows if self.rounds else []

    @property
    def descriptor_size(self) -> int:
        return (
            self.rounds.slots.descriptors.shape[1]
            if self.rounds and self.settled
            else self._least_size
        )

    @property
    def available(self) -> float:
        """How many more rows it can hand out before any comes back."""
        if not (self._learns and self._alive):
            return math.inf
        rest = -self.books.cursor % self.size + self.size * (not self.books.lesson)
        return len(self.books.ledger.having(READY)) + rest

    def ready(self, count: int) -> np.ndarray:
        """The first rows that are not out, bred now if need be. Failures may leave it short."""
        if count > (available := self.available):
            out = len(self.books.ledger.out())
            raise UserError(
                f"{contracts.label(self._operator).capitalize()} learns from each whole batch of "
                f"{self.size} before it makes the next. So it can hand out {available} more, not "
                f"{count}, until those{f' and the {out} out' * bool(out)} are told. "
                "`available` has that number."
            )
        failures = 0
        while len(rows := self.books.ledger.having(READY)) < count and self.available > len(rows):
            wanted, made = self._breed(count - len(rows))
            failures = 0 if made else failures + wanted
            if failures >= max(_MOST_FAILURES, 3 * count):
                assert self.rounds
                cause = "\n".join(filter(None, (c.last.text for c in self.rounds.program.callers)))
                raise UserError(f"The operator has failed {failures} times running.\n{cause}")
        return rows[:count]

    def tell(
        self, books: Books, back: Ledger, evaluation: Evaluation, ahead: bool
    ) -> tuple[Row, list[Judged]]:
        """A generation of rows that have left the ledger in `books`, and how each batch fared.

        `ahead` says that a whole batch is likely to be asked for next.
        """
        rounds, state, rows = self._suiting(evaluation)
        lesson, outcomes = books.lesson, []
        if rounds.bare:
            blank = jax.tree.map(
                lambda x: np.zeros((len(back), *x.shape[1:]), x.dtype), rounds.slots
            )
            evaluation = Evaluation(blank.fitness + np.nan, blank.descriptors, blank.extras)
        if lesson and rounds is not self.rounds:
            lesson = Lesson(lesson.own, extras.cast(lesson.judged, rounds.unjudged()))
        scores = np.concatenate([evaluation.fitness[:, None], evaluation.descriptors], 1)
        everything = Entries(self.held(back.genotypes), back.table, scores, evaluation.extras)
        for number, entries in enumerate(_batches(everything, self.size)):
            state, judged, measured, counts = rounds.enter(state, entries, number, ahead)
            outcomes.append(judged)
            if not rounds.learns:
                continue
            wanted, places = entries.table[:, ID] >= 0, entries.table[:, PLACE]
            if lesson and (own := np.flatnonzero(wanted & (places >= 0))).size:
                lesson = Lesson(lesson.own, _copied(judged, own, lesson.judged, places[own]))
            if (own := np.flatnonzero(wanted & (places < 0))).size:
                given = _copied(judged, own, rounds.unjudged(), own)
                state, measured = _taught(
                    rounds, state, state.reproduction, given, measured, number, True
                )
        if lesson and (books.ledger.table[:, PLACE] < 0).all():
            state, measured = _taught(rounds, state, *lesson, measured, 0, False)
            lesson = None
        row = rounds.driver.take(state, measured, counts)
        if rounds is not self.rounds:  # bare rounds did not measure everything
            rounds.driver.journal.rows = [{n: old.get(n, math.nan) for n in row} for old in rows]
        rounds.driver.journal.log(row)
        self.go_on(rounds, books._replace(lesson=lesson, broods=0))
        if rounds.objects:
            objects.forget_all_but((state, lesson))
        return row, outcomes

    def held(self, genotypes: Tree) -> Tree:
        """As the engine holds them."""
        return self.shelf.put(genotypes) if self.shelf else genotypes

    def shown(self, genotypes: Tree, rows: Any) -> Tree:
        """A copy of these rows, in the types that the user gave the first ones."""
        if self.shelf:
            return genotypes[rows]
        return jax.tree.map(lambda x, dtype: x[rows].astype(dtype), genotypes, self._types)

    def start(self, like: Evaluation, bare: bool = False) -> Rounds:
        return Rounds(self.experiment, self.held(self.initial), like, bare)

    def prepare(self) -> Rounds:
        """Rounds that can breed, even before anything has been told."""
        self.rounds = self.rounds or self._bare()
        return self.rounds

    def go_on(self, rounds: Rounds | None, books: Books) -> None:
        self.rounds, self.books = rounds, books
        last = self.rows[-1] if self.rows else None
        self.settled = bool(last and last["evaluations"] > last["invalid_evaluations"])
        self._alive = bool(last and last["population_size"])

    def _bare(self) -> Rounds:
        """An operator that follows gradients then finds none, and steps at random."""
        more = {}
        if not self.shelf:
            genes = sum(math.prod(x.shape[1:]) for x in jax.tree.leaves(self.initial))
            more["jacobians"] = np.zeros((1, 1 + self._least_size, genes), np.float32)
        zeros: Any = np.zeros((1, self._least_size), np.float32)
        return self.start(Evaluation(zeros[:, 0], zeros, more), bare=True)

    def _suiting(self, evaluation: Evaluation) -> tuple[Rounds, State, list[Row]]:
        """Rounds that can take this evaluation, with the state and the rows to go on from."""
        old = self.rounds
        if old and not old.bare and old.outline == told.outline(evaluation):
            return old, old.state, self.rows
        try:
            new = self.start(evaluation)
        except UserError:
            if told.valid(*evaluation[:2]).any():
                raise
            new = old if old and old.bare else self._bare()  # failures show too little
        if old and self.settled:  # an extra needs a wider type
            return new, extras.cast(old.state, new.program.shapes), self.rows
        names = ("generation", "invalid", "evaluations") if old else ()
        return new, replace(new.state, **{n: getattr(old.state, n) for n in names}), self.rows  # type: ignore

    def _breed(self, needed: int) -> tuple[int, int]:
        """Adds the rest of a batch to the ledger, and says how many rows were tried and made.

        A costly operator makes only as many as are `needed`, unless it learns from batches.
        """
        rounds = self.prepare()
        books, state, alive = self.books, rounds.state, self._alive
        learning = rounds.learns and alive and not books.cursor
        costly = rounds.costly and not (rounds.learns and alive)
        end = min(self.size, books.cursor + needed) if costly else self.size
        parents = state if alive else self._stand_ins(state)
        batch, table, own = rounds.breed(parents, books.broods, books.cursor, end)
        batch = jax.tree.map(np.asarray, batch)
        new = Ledger(self.shelf.get(batch) if self.shelf else self._inside(batch), np.array(table))
        lesson, made = books.lesson, new.having(READY)
        if learning and len(made):
            new.table[:, PLACE], judged = np.arange(self.size), rounds.unjudged()
            offspring = replace(judged.offspring, genotypes=self.held(new.genotypes))
            lesson = Lesson(own, judged._replace(offspring=offspring))
        elif alive and not rounds.learns and jax.tree.leaves(own):
            rounds.driver.state = replace(state, reproduction=own)
        ledger = books.ledger + (new if len(made) == self.size else new[made])
        self.books = Books(
            ledger, books.last, lesson, books.next_id, end % self.size, books.broods + 1
        )
        return end - books.cursor, len(made)

    def _stand_ins(self, state: State) -> State:
        """A state in which the last genotypes are alive, and equally fit."""
        places, count = (
            np.arange(len(state.population.alive)),
            len(jax.tree.leaves(self.books.last)[0]),
        )
        scores: Any = np.zeros_like(state.population.scores)
        alive: Any = places < count
        everyone = replace(
            state.population,
            genotypes=jax.tree.map(lambda x: x[places % count], self.held(self.books.last)),
            fitness=scores,
            scores=scores,
            alive=alive,
        )
        return replace(state, population=everyone)

    def _inside(self, genotypes: Tree) -> Tree:
        """A bound that rounds outward in 32 bits would be passed in the 64 that the user gets."""
        if not self._edges:
            return genotypes

        def inside(x: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
            for side, inward in ((low, np.inf), (high, -np.inf)):
                x = (
                    np.where(x == side, np.nextafter(x, x.dtype.type(inward)), x)
                    if side.size
                    else x
                )
            return x

        return jax.tree.map(inside, genotypes, *self._edges)


def _rounded_outward(reproduction: Reproduction, genotypes: Tree, types: Tree) -> list[Tree]:
    """The low and the high bounds that do so, with NaN for the others. Nothing, if none does."""

    def edge(outside: Any, x: np.ndarray, dtype: np.dtype, side: np.ndarray) -> np.ndarray:
        if dtype.kind != "f" or dtype == x.dtype:
            return np.empty(0)
        passing = outside(rounded := side.astype(x.dtype), side)
        return np.where(passing, rounded, np.nan) if passing.any() else np.empty(0)

    if types is None or not reproduction.limits:
        return []
    sides = zip((np.less, np.greater), reproduction.limits(genotypes), strict=True)
    edges = [
        jax.tree.map(functools.partial(edge, how), genotypes, types, side) for how, side in sides
    ]
    return edges if any(map(np.size, jax.tree.leaves(edges))) else []


def _batches(everything: Entries, size: int) -> list[Entries]:
    if len(everything.table) == size:
        return [everything]
    batches = warm_start.batches(everything, size)
    batches[-1][0].table[~batches[-1][1], ID] = -1
    return [entries for entries, _ in batches]


def _taught(
    rounds: Rounds,
    state: State,
    own: Tree,
    judged: Judged,
    measured: Any,
    number: int,
    sampled: bool,
) -> tuple[State, Any]:
    own, reported = rounds.learn(state, own, judged, np.int32(number), np.bool_(sampled))
    return replace(state, reproduction=own), measured | reported


def _copied(source: Judged, rows: np.ndarray, target: Judged, places: np.ndarray) -> Judged:
    """The target, with these rows of the source in these places."""
    if np.array_equal(rows, places) and len(rows) == len(target.survived):
        return source

    def copied(x: Any, into: Any) -> np.ndarray:
        into = np.array(into)
        into[places] = np.asarray(x)[rows]
        return into

    return jax.tree.map(copied, source, target)
