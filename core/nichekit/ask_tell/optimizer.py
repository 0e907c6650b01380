"""A search whose evaluations happen outside JAX."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NoReturn

import jax
import numpy as np

from nichekit.ask_tell import repairs, saving, told
from nichekit.ask_tell.ledger import ASKED, PROPOSED, READY
from nichekit.ask_tell.search import Search
from nichekit.ask_tell.trials import Trial, Trials, is_one, listed
from nichekit.engine import contracts, require
from nichekit.engine.errors import UserError
from nichekit.engine.types import Evaluation, Task
from nichekit.files import arrays, objects
from nichekit.machine import forks
from nichekit.problems import numbers, warm_start
from nichekit.runs import direct, identity, result


class Optimizer:
    """Get genotypes, evaluate them any way you like, and tell the outcome.

    `ask` gives one batch at a time. `propose` gives trials, which can be told in any order.
    Values are held in 32 bits unless JAX's 64-bit mode is on. Genotypes come in the types of
    `initial`, and each is an exact copy of the one that is kept.

    Args:
        initial: The first genotypes [B, ...], as an array, a list, a dict of those, or `Objects`.
            All later ones have the same shape and type: floats, integers or booleans.
        competition: A name, a `Competition` or a function. By default `"dns"`.
        reproduction: Likewise. By default `"iso_line"`.
        population_size: The most individuals that survive a generation.
        bounds: The descriptors' `(low, high)`. The QD score, coverage and MAP-Elites need them.
        fitness_offset: Added to fitness in the QD score. Make it at least minus the worst fitness.
        metrics: By default `["projected"]`, or `["nearest_neighbour"]` without bounds.
        seed: The same seed and the same evaluations give the same search.
        encoder: Learns the descriptors that compete, from `extras["observations"]`.
        bindings: Settings for components that are given by name, such as `"dns.k=5"`.
        batch_size: How many `ask` gives, and how many compete at once. By default B.
    """

    def __init__(
        self,
        initial: Any,
        competition: Any = None,
        reproduction: Any = None,
        *,
        population_size: int = 1024,
        bounds: tuple[Any, Any] | None = None,
        fitness_offset: float = 0.0,
        metrics: Sequence[Any] | None = None,
        seed: int = 0,
        encoder: Any = None,
        bindings: Sequence[str] = (),
        batch_size: int | None = None,
    ) -> None:
        require.number("fitness_offset", fitness_offset, least=-math.inf)
        initial, types = numbers.first_batch("initial", initial)
        task = Task(
            init=_by_the_user, evaluate=_by_the_user, bounds=bounds, fitness_offset=fitness_offset
        )
        sides = task.bounds if np.iterable(task.bounds) else ()
        least_size = max(map(np.size, sides or ()), default=1)  # of a descriptor
        contracts.bounds(task.bounds, least_size)  # now, and not after a costly batch
        parts = dict(
            task=task,
            competition=competition,
            reproduction=reproduction,
            metrics=metrics,
            encoder=encoder,
        )
        size = len(jax.tree.leaves(initial)[0]) if batch_size is None else batch_size
        sizes = {"population_size": population_size, "batch_size": size, "seed": seed}
        experiment = direct.build(parts, sizes, bindings)
        if (loop := experiment.loop).sampling.merge and not loop.reevaluate:
            raise UserError(
                f"An Optimizer cannot use {contracts.label(loop.sampling)}, since you decide what "
                "is evaluated. Use nichekit.run with a host_task."
            )
        shapes = {n: list(x.shape) for n, x in arrays.by_name({"initial": initial}).items()}
        # Before tracing can change what a function holds.
        self._arguments = {
            "population_size": loop.population_size,
            "seed": experiment.seed,
            **shapes,
            "batch_size": loop.batch_size,
            **identity.of(loop),
        }
        self._search, self._rounded = (
            Search(experiment, initial, types, least_size),
            numbers.Rounder(),
        )
        self._trials, self._watch = Trials(), repairs.Watch(self._search)
        if types is None:
            self._search.prepare()  # an operator for numbers is refused before anything is spent

    def ask(self, count: int | None = None) -> Any:
        """The next batch, or its first `count`, as NumPy arrays. It is the same until you tell."""
        forks.refuse()
        search = self._search
        if count is not None:
            require.integer("count", count, most=search.size)
        if len(asked := search.books.ledger.having(ASKED)):  # they are the first that are ready
            search.ready(max(0, (count or search.size) - len(asked)))
            search.books = search.books._replace(ledger=search.books.ledger.marked(asked, READY))
        rows = search.ready(count or search.size)
        ledger = search.books.ledger.marked(rows, ASKED)
        search.books = search.books._replace(ledger=ledger)
        chosen = slice(None) if len(rows) == len(ledger) else rows
        self._watch.asked = search.shown(ledger.genotypes, chosen)
        return self._watch.asked

    def propose(self, count: int) -> list[Trial]:
        """That many new trials, however many are out already.

        An operator that learns from whole batches, such as `cma`, has only so many `available`.
        """
        forks.refuse()
        require.integer("count", count, least=0)
        search = self._search
        rows = search.ready(count)
        search.books = search.books._replace(ledger=search.books.ledger.marked(rows, PROPOSED))
        return self._as_trials(rows)

    @property
    def pending(self) -> list[Trial]:
        """The trials that are out, oldest first."""
        return self._as_trials(self._search.books.ledger.out())

    @property
    def available(self) -> float:
        """How many trials `propose` can give now. For most operators that is `math.inf`."""
        return self._search.available

    def tell(
        self,
        fitness: Any,
        descriptors: Any,
        *,
        extras: Mapping[str, Any] | None = None,
        genotypes: Any = None,
        trials: Any = None,
        jacobians: Any = None,
        repaired: Any = None,
    ) -> dict[str, float]:
        """Takes `fitness` [n] and `descriptors` [n, D] for what was asked, and returns the metrics.

        Each call is a generation. Report a failed evaluation as NaN, None or masked. After an
        error, it can be told again.

        Args:
            extras: By name, arrays [n, ...] or lists of texts or other JSON values, which stay with
                the individuals. Always the same names.
            genotypes: Any number that were evaluated without an `ask`. One that is out stays so.
            trials: Any that are out, or their ids, in any order. For a single one that is in no
                list, the other arguments have no first axis either.
            jacobians: For `cma_mega`, [n, 1 + D, genes]: the gradients of fitness and of each
                descriptor. They are kept as the extra of that name.
            repaired: What you evaluated, if you changed the genotypes that were out. These are kept
                in their place, with the same ids and parents.
        """
        forks.refuse()
        if trials is not None and genotypes is not None:
            raise UserError("Give `trials` or `genotypes`, not both.")
        if repaired is not None and genotypes is not None:
            raise UserError("`repaired` is for what was asked or proposed, not for `genotypes`.")
        if is_one(trials):
            fitness, descriptors, trials = [fitness], [descriptors], [trials]
            extras = (
                {n: _one_row(x) for n, x in extras.items()}
                if isinstance(extras, Mapping)
                else extras
            )
            jacobians = None if jacobians is None else [jacobians]
            repaired = [repaired] if repaired is not None and self._search.shelf else repaired
        search, told_of = self._search, [] if trials is None else listed(trials)
        if genotypes is not None:
            named = warm_start.named(genotypes, search.shelf)
            books, back = search.books.beside(warm_start.fitted(named, search.initial, "genotypes"))
        elif told_of:
            books, back = search.books.without([getattr(each, "id", each) for each in told_of])
            self._trials.require_own(told_of, back)
        else:
            books, back = search.books.without_asked(search.size)
            if not len(back):
                self._refuse_an_unasked_tell()
        evaluation = self._evaluation(fitness, descriptors, extras, jacobians, len(back))
        if repaired is not None:
            back = repairs.applied(search, back, repaired)
        elif genotypes is not None:
            self._watch.of_strangers(back)
        else:
            self._watch.of_edits(back, told_of)
        row, judged = search.tell(books, back, evaluation, ahead=not told_of)
        if (self._trials or told_of) and search.rounds:
            self._trials.inform(back.ids, told_of, judged, search.rounds.state.population.ids)
        return dict(row)

    def replace_descriptors(self, descriptors: Any) -> dict[str, float]:
        """Gives the living new descriptors [n, D], in the order of `result.population`.

        They compete again at once, so a grid may drop some. It returns the metrics, which take the
        place of the last logged row.
        """
        forks.refuse()
        search = self._search
        if not (search.rounds and search.settled):
            raise UserError("Nobody is alive yet, so there are no descriptors to replace.")
        state = search.rounds.state
        alive, column = np.asarray(state.population.alive), np.array(state.population.descriptors)
        given = numbers.array("descriptors", descriptors)
        given = given[:, None] if given.ndim == 1 == column.shape[1] else given
        contracts.shape("descriptors", given, (int(alive.sum()), column.shape[1]))
        column[alive] = self._rounded("descriptors", given)
        if not np.isfinite(column).all():
            raise UserError("`descriptors` must be finite.")
        search.rows[-1] = search.rounds.driver.take(*search.rounds.rejudge(state, column))
        return dict(search.rows[-1])

    @property
    def result(self) -> result.Result:
        """The population and the metrics so far."""
        if not (self._search.rounds and self._search.rows):
            raise UserError("There is no result before the first tell().")
        return self._search.rounds.driver.result()

    def save(self, path: str | Path) -> None:
        """Writes all that it knows to one NumPy archive, with no pickle. Trials may be out."""
        saving.save(Path(path), self._search, self._arguments)

    def restore(self, path: str | Path) -> None:
        """Goes back to what `save` wrote. This optimizer must have the same settings.

        Of `initial`, only the shapes count.
        """
        saving.restore(Path(path), self._search, self._arguments)
        self._trials.clear()
        self._watch.asked = None

    def _as_trials(self, rows: np.ndarray) -> list[Trial]:
        search = self._search
        search.books = search.books.numbered(rows)
        ids = search.books.ledger.ids[rows].tolist()
        new = search.books.ledger[rows[[number not in self._trials for number in ids]]]
        self._trials.add(new, search.shown(new.genotypes, slice(None)))
        return [self._trials[number] for number in ids]

    def _refuse_an_unasked_tell(self) -> NoReturn:
        if len(self._search.books.ledger.out()):
            raise UserError("Say which `trials` these evaluations are of.")
        if self._search.rows:
            raise UserError("This batch has been told already. Call ask() for the next one.")
        raise UserError("tell() came before ask(). Call ask() for a batch to evaluate.")

    def _evaluation(
        self, fitness: Any, descriptors: Any, extras: Any, jacobians: Any, count: int
    ) -> Evaluation:
        search = self._search
        fitness, descriptors = told.scores(
            fitness, descriptors, count, search.descriptor_size, search.settled
        )
        if jacobians is not None:
            if search.shelf:
                raise UserError("`jacobians` need genotypes that are arrays.")
            genes = sum(math.prod(x.shape[1:]) for x in jax.tree.leaves(search.initial))
            if isinstance(extras, Mapping | None) and told.valid(fitness, descriptors).any():
                found = told.jacobians(jacobians, count, 1 + descriptors.shape[1], genes)
                extras = {**(extras or {}), "jacobians": found}
        slots = search.rounds.slots if search.rounds and search.settled else None
        if extras is not None or (slots and slots.extras):
            extras = told.extras(extras, told.valid(fitness, descriptors), slots)
        return Evaluation(
            self._rounded("fitness", fitness),
            self._rounded("descriptors", descriptors),
            extras or {},
        )


def _one_row(value: Any) -> Any:
    if isinstance(value, dict) and any(hasattr(x, "shape") for x in value.values()):
        return {name: _one_row(part) for name, part in value.items()}
    return value if isinstance(value, objects.Objects) else [value]


def _by_the_user(*_: Any) -> Any:
    raise UserError("This task is evaluated by your own code, through ask and tell.")
