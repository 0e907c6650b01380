"""Builds a pool of contestants, has the competition score it, and keeps the top scorers."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from nichekit.engine import contracts
from nichekit.engine.errors import UserError
from nichekit.engine.types import Competition, Evaluation, Population, Tree


class Scored(NamedTuple):
    """What a competition made of a pool, before anybody is selected."""

    pool: Population  # with its `scores`
    notes: dict[str, Array]
    competition_state: Tree
    nan_scores: Array  # how many of the living got one


class Outcome(NamedTuple):
    """Individuals after selection, with whether each survived and the competition's notes on it.

    Unlike a `Population`, this keeps the last two under `jax.tree.map` and `jax.jit`.
    """

    individuals: Population
    survived: Any
    notes: dict[str, Any]

    def for_plugins(self) -> Population:
        """The individuals with `survived` and `notes` attached, as an `update` gets them."""
        return dataclasses.replace(self.individuals, survived=self.survived, notes=self.notes)


def admit(genotypes: Tree, evaluation: Evaluation) -> Population:
    """Makes individuals of evaluated genotypes.

    A row whose fitness, descriptor or observations are not finite is invalid, and becomes an
    empty slot.
    """
    count = len(jax.tree.leaves(genotypes)[0])
    fitness, descriptors, extras = contracts.check_evaluation(evaluation, count)
    valid = jnp.isfinite(fitness) & jnp.isfinite(descriptors).all(1)
    if "observations" in extras:  # descriptors may be learned from them
        if not hasattr(extras["observations"], "dtype"):
            raise UserError(
                "The extra `observations` must be one array of numbers in every result."
            )
        valid &= jnp.isfinite(extras["observations"]).reshape(len(valid), -1).all(1)

    def blank(x: Array) -> Array:
        return jnp.where(valid.reshape(-1, *[1] * (x.ndim - 1)), x, jnp.zeros_like(x))

    return Population(
        genotypes=genotypes,
        fitness=jnp.where(valid, fitness, -jnp.inf),
        descriptors=blank(descriptors),
        extras=jax.tree.map(blank, extras),
        encoded=None,
        scores=jnp.full_like(fitness, -jnp.inf),
        alive=valid,
    )


def vacate(individuals: Population, staying: Array) -> Population:
    """Empties every slot that is not `staying` [n]."""
    alive = individuals.alive & staying
    fitness, scores = (
        jnp.where(alive, x, -jnp.inf) for x in (individuals.fitness, individuals.scores)
    )
    ids = jnp.where(alive, individuals.ids, -1)
    return dataclasses.replace(individuals, fitness=fitness, scores=scores, alive=alive, ids=ids)


def empty_like(individuals: Population, size: int) -> Population:
    """Returns `size` empty slots for individuals of these shapes and types."""
    zeros = jax.tree.map(lambda x: jnp.zeros((size, *x.shape[1:]), x.dtype), individuals)
    return vacate(zeros, zeros.alive)


def pad(individuals: Population, size: int) -> Population:
    """Adds empty slots up to `size`. They look like rows that were never evaluated."""
    if not (missing := size - len(individuals.alive)):
        return individuals
    empty = dataclasses.replace(
        empty_like(individuals, missing), born=jnp.full(missing, -1, jnp.int32)
    )
    return jax.tree.map(lambda *both: jnp.concatenate(both), individuals, empty)


def rows(judged: Population, chosen: Any) -> Population:
    """Indexes individuals by `chosen`, and keeps their `survived`, `notes` and `transitions`."""
    attached = {name: getattr(judged, name) for name in ("survived", "notes", "transitions")}
    individuals, attached = jax.tree.map(lambda x: x[chosen], (judged, attached))
    return dataclasses.replace(individuals, **attached)


def join(survivors: Population, offspring: Population) -> Population:
    """Concatenates the survivors and the offspring into a pool, without learned descriptors."""
    old = dataclasses.replace(survivors, encoded=None)
    return jax.tree.map(lambda *both: jnp.concatenate(both), old, offspring)


def survivors(scores: Array, size: int) -> tuple[Array, Array]:
    """Returns the indices [size] of the highest scores, in their old order, and a mask [size].

    The mask is False for slots that stay empty, since -inf and NaN never survive. Of two equal
    scores, the earlier survives.
    """
    # Integers in the order of the floats let the cutoff be found bit by bit, with no sort. A CPU
    # sorts slowly.
    eligible = scores > -jnp.inf
    width = 8 * scores.dtype.itemsize
    bits = jax.lax.bitcast_convert_type(jnp.where(scores == 0, 0, scores), f"uint{width}")
    top = jnp.array(1, bits.dtype) << (width - 1)
    keys = jnp.where(eligible, jnp.where(bits < top, bits | top, ~bits), 0)

    def refine(i: Array, cutoff: Array) -> Array:
        raised = cutoff | (top >> i.astype(bits.dtype))
        return jnp.where((keys >= raised).sum() >= size, raised, cutoff)

    def search_cutoff() -> Array:
        return jax.lax.fori_loop(0, width, refine, jnp.zeros_like(top))

    def by_cutoff() -> Array:
        cutoff = jax.lax.cond(count > size, search_cutoff, lambda: jnp.zeros_like(top))
        above, tied = keys > cutoff, keys == cutoff
        kept = (above | (tied & (jnp.cumsum(tied) <= size - above.sum()))) & eligible
        return jnp.nonzero(kept, size=size)[0]

    def by_sorting() -> Array:
        best = jnp.resize(jnp.argsort(~keys, stable=True), (size,))
        return jnp.where(filled, jnp.sort(jnp.where(filled, best, len(scores))), 0)

    count = eligible.sum()  # a grid never has more than fit
    filled = jnp.arange(size) < count
    # A GPU sorts quickly, and would pay for each bit with a kernel of its own.
    return jax.lax.platform_dependent(cpu=by_cutoff, default=by_sorting), filled


def raw_chances(competition: Competition, competition_state: Tree, population: Population) -> Array:
    """The `chances` [N] as the competition gives them."""
    assert competition.chances
    with contracts.blame(competition):
        descriptors = _competing_descriptors(population)
        chances = competition.chances(competition_state, population.fitness, descriptors)
        contracts.shape("chances", chances, population.alive.shape)
    return chances


def fault_in_chances(of_the_living: np.ndarray) -> str:
    """Says why these cannot be weights, or returns `""` if they can."""
    if not (np.isfinite(of_the_living) & (of_the_living >= 0)).all():
        return (
            "Some `chances` are NaN, infinite or negative. They must be weights of 0 or more, and "
            "not their logarithms. Those that are NaN or negative count as 0."
        )
    if of_the_living.size and not of_the_living.any():
        return "All `chances` are 0, so parents are drawn uniformly."
    return ""


def with_chances(
    competition: Competition, competition_state: Tree, population: Population
) -> Population:
    """Attaches each individual's weight as a parent, if the competition gives such `chances`."""
    if not competition.chances:
        return population
    chances = raw_chances(competition, competition_state, population)
    chances = jnp.where(population.alive & (chances > 0), chances, 0.0)
    return dataclasses.replace(
        population, chances=jnp.where(chances.any(), chances, population.alive)
    )


def score(
    competition: Competition,
    competition_state: Tree,
    key: Array,
    pool: Population,
    generation: Array,
) -> Scored:
    """Has the competition score the pool. Empty slots, and NaN scores, get -inf."""
    with contracts.blame(competition):
        scores, competition_state, notes = contracts.compete(
            competition,
            competition_state,
            key,
            pool.fitness,
            _competing_descriptors(pool),
            genotypes=pool.genotypes,
            extras=pool.extras,
            age=jnp.where(pool.alive, generation - pool.born, 0),
            ids=pool.ids,
            parents=pool.parents,
        )
    faulty = pool.alive & jnp.isnan(scores)
    pool = dataclasses.replace(pool, scores=jnp.where(pool.alive & ~faulty, scores, -jnp.inf))
    return Scored(pool, notes, competition_state, faulty.sum(dtype=jnp.int32))


def keep_top_scorers(
    competition: Competition, state_before: Tree, scored: Scored, size: int
) -> tuple[Population, Outcome, Tree]:
    """Returns the `size` survivors, how the whole pool fared, and the competition's new state."""
    pool = scored.pool
    indices, filled = survivors(pool.scores, size)
    with contracts.blame(competition):
        competition_state = competition.keep(scored.competition_state, indices)
        contracts.check_unchanged("state", state_before, competition_state)
    population = vacate(jax.tree.map(lambda x: jnp.asarray(x)[indices], pool), filled)
    survived = jnp.zeros_like(pool.alive).at[indices].max(filled)
    return population, Outcome(pool, survived, scored.notes), competition_state


def contest(
    competition: Competition, own: Tree, key: Array, pool: Population, size: int, generation: Array
) -> tuple[Population, Population, Tree, Array]:
    """Scores a pool and keeps the `size` highest scorers. `own` is the competition's state.

    Returns the survivors, the pool with its `scores`, `survived` and `notes`, the competition's new
    state, and how many of the living got a NaN score.
    """
    scored = score(competition, own, key, pool, generation)
    population, outcome, competition_state = keep_top_scorers(competition, own, scored, size)
    return population, outcome.for_plugins(), competition_state, scored.nan_scores


def _competing_descriptors(individuals: Population) -> Array:
    return individuals.descriptors if individuals.encoded is None else individuals.encoded
