"""A search whose evaluations happen outside JAX."""

import json
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import jax
import numpy as np

from nichekit.engine import contracts, require
from nichekit.engine.errors import UserError
from nichekit.engine.loop import Loop
from nichekit.engine.types import Brood, Evaluation, Task, Tree
from nichekit.files import arrays
from nichekit.machine import forks
from nichekit.problems import numbers, warm_start
from nichekit.runs import direct, identity, result
from nichekit.runs.driver import Driver
from nichekit.store import migration
from nichekit.store.folder import FORMAT, format_rows, parse_rows


class Optimizer:
    """Ask for genotypes, evaluate them any way you like, and tell the outcome.

    Values are held in 32 bits unless JAX's 64-bit mode is on. `ask` returns the types of
    `initial`, and every genotype it returns is exactly the one that is kept.

    Args:
        initial: The first batch of genotypes [B, ...], as an array, a list, or a dict of those.
            Every later batch has the same shape and type: floats, integers or booleans.
        competition: A name, a `Competition` or a function. By default `"dns"`.
        reproduction: Likewise. By default `"iso_line"`.
        population_size: The most individuals that survive a generation.
        bounds: The descriptors' `(low, high)`. The QD score, coverage and MAP-Elites need them.
        fitness_offset: Added to fitness in the QD score. Make it at least minus the worst fitness.
        metrics: By default `["projected"]`, or `["nearest_neighbour"]` without bounds.
        seed: The same seed and the same evaluations give the same search.
        encoder: Learns the descriptors that compete, from `extras["observations"]`.
        bindings: Settings for components that are given by name, such as `"dns.k=5"`.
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
    ) -> None:
        require.number("fitness_offset", fitness_offset, least=-math.inf)
        given = numbers.tree("initial", initial)
        leaves = jax.tree.leaves(given)
        if not leaves or leaves[0].ndim == 0 or not len(leaves[0]):
            raise UserError("`initial` must be a batch of genotypes, of shape (B, ...).")
        self._size = len(leaves[0])
        contracts.batch("initial", given, self._size)
        if not all(np.isfinite(leaf).all() for leaf in leaves):
            raise UserError("`initial` must be finite.")
        task = Task(
            init=_by_the_user, evaluate=_by_the_user, bounds=bounds, fitness_offset=fitness_offset
        )
        sides = task.bounds if np.iterable(task.bounds) else ()
        self._least_size = max(map(np.size, sides or ()), default=1)  # of a descriptor
        contracts.bounds(task.bounds, self._least_size)  # now, and not after a costly batch
        parts = dict(
            task=task,
            competition=competition,
            reproduction=reproduction,
            metrics=metrics,
            encoder=encoder,
        )
        sizes = {"population_size": population_size, "batch_size": self._size, "seed": seed}
        self._experiment = direct.build(parts, sizes, bindings)
        if (loop := self._experiment.loop).sampling.merge and not loop.reevaluate:
            raise UserError(
                f"An Optimizer cannot use {contracts.label(loop.sampling)}, since you decide what "
                "is evaluated. Use nichekit.run with a host_task."
            )
        self._types = jax.tree.map(lambda x: x.dtype, given)
        self._initial = self._held(jax.tree.map(lambda x: numbers.held("initial", x), given))
        self._arguments = self._identity()  # before tracing can change what a function holds
        self._rounded = numbers.Rounder()
        self._driver: Any = None
        self._last = self._initial  # the batch that was told last
        self._brood: Brood | None = None  # the batch that is out
        self._asked = self._initial_told = 0

    def ask(self, count: int | None = None) -> Any:
        """The next batch, or its first `count`, as NumPy arrays. It is the same until you tell."""
        forks.refuse()
        require.integer("count", self._size if count is None else count, most=self._size)
        self._brood, self._asked = self._brood or self._breed(), count or self._size
        return jax.tree.map(
            lambda x, t: np.array(x[: self._asked], t), self._brood.genotypes, self._types
        )

    def tell(
        self,
        fitness: Any,
        descriptors: Any,
        *,
        extras: Mapping[str, Any] | None = None,
        genotypes: Any = None,
    ) -> dict[str, float]:
        """Takes `fitness` [n] and `descriptors` [n, D] for what was asked, and returns the metrics.

        Report a failed evaluation as NaN, None or masked. After an error, it can be told again.

        Args:
            extras: Arrays [n, ...] by name, which stay with the individuals. Always the same names.
            genotypes: Any number that were evaluated without an `ask`. One that is out stays so.
        """
        forks.refuse()
        if genotypes is not None:
            named = warm_start.named(genotypes)
            given = warm_start.fitted(named, self._initial, "genotypes")
            told = self._evaluation(fitness, descriptors, extras, len(jax.tree.leaves(given)[0]))
            rows = warm_start.batches((given, told), self._size)
            return self._tell([(Brood(own), scored, wanted) for (own, scored), wanted in rows])
        if self._brood is None:
            raise UserError(
                "This batch has been told already. Call ask() for the next one."
                if self._driver
                else "tell() came before ask(). Call ask() for a batch to evaluate."
            )
        told = self._evaluation(fitness, descriptors, extras, self._asked)
        row = self._tell([(self._brood, *warm_start.batches(told, self._size)[0])])
        self._initial_told = min(self._size, self._initial_told + self._asked)
        self._last, self._brood = self._brood.genotypes, None
        return row

    @property
    def result(self) -> result.Result:
        """The population and the metrics so far."""
        if not self._driver:
            raise UserError("There is no result before the first tell().")
        return self._driver.result()

    def save(self, path: str | Path) -> None:
        """Writes all that it knows to one NumPy archive, with no pickle. A batch may be out."""
        counts = {"asked": self._asked, "initial_told": self._initial_told}
        header = {"format": FORMAT, "arguments": self._arguments, **counts}
        rows = format_rows(self._driver.journal.rows if self._driver else [])
        texts = {
            n: np.frombuffer(t.encode(), np.uint8)
            for n, t in (("header", json.dumps(header)), ("rows", rows))
        }
        parts = {
            "initial": self._initial,
            "last": self._last,
            "brood": self._brood,
            "state": self._driver and self._driver.state,
        }
        arrays.write_arrays(Path(path), arrays.flatten(texts | parts))

    def restore(self, path: str | Path) -> None:
        """Goes back to what `save` wrote. This optimizer must have the same arguments."""
        stored = arrays.read_arrays(Path(path))
        header = json.loads(bytes(stored.get("header", b"{}")))
        if "arguments" not in header:
            raise UserError(f"{path} was not written by Optimizer.save.")
        if header["format"] > FORMAT:
            raise UserError(f"{path} is in format {header['format']}. Upgrade nichekit.")
        if changes := identity.differences(header["arguments"], self._arguments):
            raise UserError(f"{path} was saved with {changes[0]}. Give this optimizer the same.")
        like, driver = {"initial": self._initial, "last": self._initial}, None
        if "state/key" in stored:
            slots = arrays.nested(stored)["state"]["population"]
            driver = self._start(
                Evaluation(slots["fitness"], slots["descriptors"], slots.get("extras", {}))
            )
            like["state"] = driver.program.shapes
            stored = migration.checkpoint(stored, driver.experiment.loop, like["state"])
        if "brood/parents" in stored:
            like["brood"] = Brood(
                self._initial,
                jax.numpy.asarray(stored["brood/parents"]),
                like["state"].reproduction,
            )
        elif any(name.startswith("brood/") for name in stored):
            like["brood"] = Brood(self._initial)
        try:
            found = arrays.unflatten(stored, like)
        except UserError as error:
            raise UserError(f"{path} does not fit this optimizer. {error}") from None
        if driver:
            driver.state = jax.device_put(found["state"])
            driver.journal.rows = parse_rows(bytes(stored["rows"]).decode())
        self._driver, self._brood = driver, found.get("brood")
        self._initial, self._last = found["initial"], found["last"]
        self._asked, self._initial_told = header["asked"], header["initial_told"]

    def _identity(self) -> dict[str, Any]:
        loop = self._experiment.loop
        shapes = {
            f"initial/{n}".rstrip("/"): list(x.shape)
            for n, x in arrays.by_name(self._initial).items()
        }
        return {
            "population_size": loop.population_size,
            "seed": self._experiment.seed,
            **shapes,
            **identity.of(loop),
        }

    def _breed(self) -> Brood:
        """What is left of `initial` comes first. While nobody lives, the last batch is varied."""
        if not self._initial_told:
            return Brood(self._initial)
        state, left = self._driver.state, self._size - self._initial_told
        if nobody := not np.asarray(state.population.alive).any():
            places = np.arange(len(state.population.alive))
            genotypes = jax.tree.map(lambda x: x[places % self._size], self._last)
            scores = np.zeros_like(state.population.scores)
            everyone = replace(
                state.population,
                genotypes=genotypes,
                fitness=scores,
                scores=scores,
                alive=places < self._size,
            )
            state = replace(state, population=everyone)
        brood = self._driver.program.breed(state)
        genotypes = self._held(jax.tree.map(np.asarray, brood.genotypes))
        if left:
            genotypes = jax.tree.map(
                lambda x, y: np.concatenate([x[-left:], y[left:]]), self._initial, genotypes
            )
        return Brood(genotypes) if left or nobody else brood._replace(genotypes=genotypes)

    def _held(self, genotypes: Tree) -> Tree:
        """A bound that rounds outward in 32 bits would be passed in the 64 that `ask` returns."""

        def inside(x: np.ndarray, dtype: np.dtype, low: np.ndarray, high: np.ndarray) -> np.ndarray:
            if dtype.kind != "f" or dtype == x.dtype:
                return x
            for side, outside, inward in ((low, np.less, np.inf), (high, np.greater, -np.inf)):
                if (on_it := x == side.astype(x.dtype)).any():
                    x = np.where(on_it & outside(x, side), np.nextafter(x, x.dtype.type(inward)), x)
            return x

        limits = self._experiment.loop.reproduction.limits
        return (
            jax.tree.map(inside, genotypes, self._types, *limits(genotypes))
            if limits
            else genotypes
        )

    def _evaluation(self, fitness: Any, descriptors: Any, extras: Any, count: int) -> Evaluation:
        fitness, descriptors = (
            numbers.array("fitness", fitness),
            numbers.array("descriptors", descriptors),
        )
        slots = self._driver and self._driver.program.shapes.population
        if descriptors.shape == (count,) and np.isnan(descriptors).all():
            descriptors = np.full(
                (count, slots.descriptors.shape[1] if slots else self._least_size), np.nan
            )
        contracts.shape("fitness", fitness, (count,))
        contracts.shape(
            "descriptors",
            descriptors,
            (count, slots.descriptors.shape[1] if self._settled() else "D"),
        )
        if not isinstance(extras, Mapping | None):
            raise UserError(f"`extras` must be a dict of arrays, not a {type(extras).__name__}.")
        extras = jax.tree.map(
            lambda x: numbers.held("extras", x), numbers.tree("extras", dict(extras or {}))
        )
        contracts.batch("extras", extras, count)
        if self._settled():
            known, given = (
                jax.tree.map(lambda x: x.shape[1:], each) for each in (slots.extras, extras)
            )
            if known != given:
                raise UserError(
                    f"Each individual's `extras` must be as before, {known}, not {given}."
                )
            valid = np.isfinite(fitness) & np.isfinite(descriptors).all(1)
            with np.errstate(invalid="ignore"):  # a failed evaluation's extras may be NaN
                extras = jax.tree.map(
                    lambda x, like: x.astype(numbers.holding(like.dtype, x[valid])),
                    extras,
                    slots.extras,
                )
        return Evaluation(
            self._rounded("fitness", fitness), self._rounded("descriptors", descriptors), extras
        )

    def _settled(self) -> bool:
        """Whether a valid evaluation has fixed the shapes."""
        last = self._driver and self._driver.journal.rows[-1]
        return bool(last) and last["evaluations"] > last["invalid_evaluations"]

    def _tell(self, batches: list[tuple[Brood, Evaluation, np.ndarray]]) -> dict[str, float]:
        old = driver = self._driver
        told = batches[0][1]
        if not (old and _outline(old.program.shapes.population) == _outline(told)):
            driver = self._start(told)
            if self._settled():  # an extra needs a wider type
                driver.state = driver.program.cast(old.state)
            elif old:  # every evaluation so far was invalid, so only the counts need carrying over
                counts = {
                    n: getattr(old.state, n)
                    for n in ("generation", "invalid", "births", "evaluations")
                }
                driver.state = replace(driver.program.start(self._experiment.seed), **counts)
            driver.journal.rows = list(old.journal.rows) if old else []
        before = old and old.state.population.ids
        row = driver.tell(batches)
        self._driver = driver
        if self._brood and self._brood.parents is not None and self._brood is not batches[0][0]:
            slots = {
                number: slot for slot, number in enumerate(driver.state.population.ids.tolist())
            }
            moved = np.array([slots.get(number, -1) for number in before.tolist()] + [-1], np.int32)
            self._brood = self._brood._replace(parents=moved[np.asarray(self._brood.parents)])
        return dict(row)

    def _start(self, told: Evaluation) -> Driver:
        """Completes the task, which has to wait for the first evaluation to learn its shapes."""
        return Driver(
            replace(self._experiment, loop=_Told(self._experiment.loop, self._initial, told))
        )


class _Told(Loop):
    """A loop that knows the shapes of an evaluation. A component that tries to make one fails."""

    def __init__(self, loop: Loop, initial: Tree, like: Evaluation) -> None:
        vars(self).update(vars(loop))
        self.task, self._like = replace(loop.task, init=lambda key, count: initial), like

    def _evaluate(self, key: Any, genotypes: Tree, wanted: Any = None) -> Evaluation:
        zeros = jax.tree.map(
            lambda x: np.zeros((self.batch_size, *x.shape[1:]), x.dtype), self._like
        )
        return contracts.evaluation(zeros, self.batch_size)


def _outline(rows: Any) -> Tree:
    return jax.tree.map(lambda x: (x.shape[1:], x.dtype), (rows.descriptors, rows.extras))


def _by_the_user(*_: Any) -> Any:
    raise UserError("This task is evaluated by your own code, through ask and tell.")
