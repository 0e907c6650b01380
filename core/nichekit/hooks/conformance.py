"""The checks that every competition must pass. `nichekit.testing` offers them."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from nichekit.engine import contracts, selection
from nichekit.engine.errors import UserError, describe
from nichekit.engine.types import Competition, Context, Evaluation, Task, Tree
from nichekit.hooks.registry import component

_SURVIVORS, _OFFSPRING, _DIMENSIONS = 16, 8, 2
_COUNT = _SURVIVORS + _OFFSPRING


class _Case(NamedTuple):
    fitness: Array
    descriptors: Array


def _cases() -> dict[str, _Case]:
    random = np.random.default_rng(0)
    fitness, points = random.normal(size=_COUNT), random.uniform(size=(_COUNT, _DIMENSIONS))
    index = np.arange(_COUNT)

    def living(mask: np.ndarray, values: np.ndarray = fitness) -> tuple[np.ndarray, np.ndarray]:
        return np.where(mask, values, -np.inf), points

    cases = {
        "a full population": (fitness, points),
        "a population with empty slots": living(index % 3 > 0),
        "a population with negative fitness and empty slots": living(index % 2 > 0, fitness - 1e3),
        "a first generation": living(index >= _SURVIVORS),
        "a population with equal fitness": (np.zeros(_COUNT), points),
        "a population of clones": (fitness[index % 4], points[index % 4]),
        "a population with one descriptor": (fitness, points[index * 0]),
        "two living individuals": living(index >= _COUNT - 2),
        "one living individual": living(index == _COUNT - 1),
    }
    return {name: _Case(*(jnp.asarray(x, float) for x in case)) for name, case in cases.items()}


class _Extras(dict[str, Array]):
    """Extras that have any name that is asked for. An unknown one is a number for each row."""

    def __missing__(self, name: str) -> Array:
        return self["cost"]


def _details(case: _Case) -> dict[str, Any]:
    points = case.descriptors
    extras = _Extras(
        cost=points.sum(1), objectives=jnp.cos(9 * points), observations=points[:, None]
    )
    age = np.maximum(_SURVIVORS - np.arange(_COUNT), 0)
    ids = jnp.where(case.fitness > -jnp.inf, jnp.arange(_COUNT), -1)
    parents = np.c_[np.arange(_COUNT) // 2 - 1, np.full(_COUNT, -1)]
    lineage = {"age": age, "ids": ids, "parents": parents}
    return {"genotypes": points, "extras": extras} | {
        name: jnp.asarray(x, jnp.int32) for name, x in lineage.items()
    }


class _Subject:
    """The competition under test, started as a run would start it."""

    def __init__(self, competition: Any) -> None:
        self.competition: Competition = component("competition", competition)
        self.key = jax.random.key(0)
        self.compiled = jax.jit(self.generation)

    @functools.cached_property
    def state(self) -> Tree:
        case = _cases()["a full population"]
        task = Task(
            init=lambda key, count: jax.random.uniform(key, (count, _DIMENSIONS)),
            evaluate=lambda key, genotypes: Evaluation(genotypes.sum(1), genotypes),
            bounds=(0.0, 1.0),
        )
        context = Context(
            task=task,
            population_size=_SURVIVORS,
            batch_size=_OFFSPRING,
            descriptor_size=_DIMENSIONS,
            bounds=contracts.bounds(task.bounds, _DIMENSIONS),
            metrics_key=self.key,
            population=selection.empty_like(
                selection.admit(case.descriptors, Evaluation(*case)), _SURVIVORS
            ),
        )
        return jax.tree.map(jnp.asarray, self.competition.init(self.key, context))

    def generation(self, state: Tree, case: _Case) -> tuple[Array, Tree]:
        try:
            scores, state, _ = contracts.compete(
                self.competition, state, self.key, *case, **_details(case)
            )
        except TypeError as error:
            if "string indexing" not in str(error):
                raise
            raise UserError(
                "The check's genotypes, like some tasks', are one array. To take any pytree, "
                "read them with jax.tree.leaves(genotypes)."
            ) from error
        return scores, self.competition.keep(state, jnp.argsort(-scores)[:_SURVIVORS])

    def scores(self, case: _Case) -> np.ndarray:
        return np.asarray(self.compiled(self.state, case)[0])


def _check(find_fault: Callable[[_Subject], str | None]) -> Callable[[Any], None]:
    """Makes a check out of a function that returns the fault it finds."""

    def check(competition: Any) -> None:
        subject = competition if isinstance(competition, _Subject) else _Subject(competition)
        try:
            fault = find_fault(subject)
        except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
            fault = (
                "It does not work under jit. Use jax.numpy in place of NumPy, and jnp.where in "
                f"place of `if` and of boolean indexing. {describe(error)}"
            )
        except Exception as error:
            fault = (
                describe(error) if isinstance(error, UserError) else f"It raised {describe(error)}"
            )
        if fault:
            raise AssertionError(fault)

    check.__name__ = check.__qualname__ = find_fault.__name__
    return check


def _differ(a: Any, b: Any) -> bool:
    return not np.allclose(a, b, rtol=1e-3, atol=1e-5, equal_nan=True)


@_check
def output_shape_and_type(subject: _Subject) -> None:
    subject.generation(subject.state, _cases()["a full population"])


@_check
def works_under_jit(subject: _Subject) -> str | None:
    case = _cases()["a population with empty slots"]
    if _differ(subject.scores(case), subject.generation(subject.state, case)[0]):
        return "Its scores change under jit. Make them depend on the arguments alone."
    return None


@_check
def works_under_vmap(subject: _Subject) -> str | None:
    cases = list(_cases().values())[:3]
    alone = [subject.scores(case) for case in cases]
    stacked = jax.tree.map(lambda *parts: jnp.stack(parts), *cases)
    try:
        together = jax.jit(jax.vmap(subject.generation, (None, 0)))(subject.state, stacked)[0]
    except Exception as error:
        return f"It fails under vmap. Use only operations that JAX can batch. {describe(error)}"
    if _differ(alone, together):
        return "Its scores change under vmap. Score each population from its own arrays alone."
    return None


@_check
def no_nan(subject: _Subject) -> str | None:
    for name, case in _cases().items():
        if np.isnan(subject.scores(case)).any():
            return (
                f"It gives NaN for {name}. Guard 0 / 0, and mask the empty slots, whose fitness "
                "is -inf, with jnp.where(fitness > -jnp.inf, ...)."
            )
    return None


@_check
def same_input_same_output(subject: _Subject) -> str | None:
    case = _cases()["a full population"]
    # Each is traced afresh: one compiled function would freeze a hidden random draw.
    first, second = (
        jax.jit(lambda: subject.generation(subject.state, case)[0])() for _ in range(2)
    )
    if not np.array_equal(first, second, equal_nan=True):
        return (
            "Two calls with the same input differ. Draw random numbers only from the key that "
            "`Competition.compete` receives, and keep what changes in its state."
        )
    return None


@_check
def empty_slots_never_outrank_the_living(subject: _Subject) -> str | None:
    for name, case in _cases().items():
        scores, alive = subject.scores(case), np.asarray(case.fitness) > -np.inf
        if (scores[~alive, None] > scores[alive]).any():
            return (
                f"An empty slot outranks a living individual in {name}. "
                "End with jnp.where(fitness > -jnp.inf, scores, -jnp.inf)."
            )
    return None


@_check
def state_keeps_its_shape(subject: _Subject) -> None:
    state = subject.compiled(subject.state, _cases()["a first generation"])[1]
    contracts.check_unchanged("state", subject.state, state)
    contracts.check_unchanged("state", subject.state, subject.competition.forget(state))


@_check
def chances_are_weights(subject: _Subject) -> str | None:
    if not subject.competition.chances:
        return None
    case = _cases()["a full population"]
    scores, state = subject.compiled(subject.state, case)
    kept = np.argsort(-np.asarray(scores), stable=True)[:_SURVIVORS]
    alive = np.asarray(scores)[kept] > -np.inf
    fitness = jnp.where(alive, case.fitness[kept], -jnp.inf)
    chances = subject.competition.chances(state, fitness, case.descriptors[kept])
    contracts.shape("chances", chances, (_SURVIVORS,))
    return selection.fault_in_chances(np.asarray(chances)[alive]) or None


CHECKS: tuple[Callable[[Any], None], ...] = (
    output_shape_and_type,
    works_under_jit,
    works_under_vmap,
    no_nan,
    same_input_same_output,
    empty_slots_never_outrank_the_living,
    state_keeps_its_shape,
    chances_are_weights,
)
"""The checks, one function each."""


def find_weakness(competition: Any) -> str | None:
    """Returns a warning if the competition stops spreading where all are equally fit.

    That breaks no contract, but can stall a search.
    """
    spread = np.random.default_rng(0).uniform(size=(_COUNT, _DIMENSIONS))
    spread[:_SURVIVORS] = 0.5 + 0.1 * spread[:_SURVIVORS]
    scores = _Subject(competition).scores(_Case(jnp.zeros(_COUNT), jnp.asarray(spread, float)))
    best = np.argsort(-scores, stable=True)[:_SURVIVORS]
    if 2 * ((best >= _SURVIVORS) & (scores[best] > -np.inf)).sum() >= _OFFSPRING:
        return None
    return (
        "With equal fitnesses, distant offspring lose to a huddle of survivors, so a plateau can "
        "stop the search. Break ties in fitness, for instance by index."
    )


def find_faults(competition: Any) -> dict[str, str | None]:
    """Runs every check, and returns the fault that each found, or None, by the check's name."""
    subject, faults = _Subject(competition), dict[str, str | None]()
    for check in CHECKS:
        try:
            check(subject)
            faults[check.__name__] = None
        except AssertionError as error:
            faults[check.__name__] = str(error)
    return faults


def check_competition(competition: Any) -> None:
    """Runs all of `CHECKS` on a competition, a plain function or a registered name."""
    if faults := [f"{name}: {fault}" for name, fault in find_faults(competition).items() if fault]:
        raise AssertionError("\n".join(faults))
