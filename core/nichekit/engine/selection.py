"""Who is admitted to a competition, and who survives it."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from nichekit.engine import contracts
from nichekit.engine.types import Competition, Evaluation, Population, Tree


def admit(genotypes: Tree, evaluation: Evaluation) -> Population:
    """Evaluated genotypes as individuals. A non-finite fitness or descriptor empties a slot."""
    count = len(jax.tree.leaves(genotypes)[0])
    fitness, descriptors, extras = contracts.evaluation(evaluation, count)
    valid = jnp.isfinite(fitness) & jnp.isfinite(descriptors).all(1)
    if "observations" in extras:  # descriptors may be learned from them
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
    """`size` empty slots for individuals of these shapes."""
    zeros = jax.tree.map(lambda x: jnp.zeros((size, *x.shape[1:]), x.dtype), individuals)
    return vacate(zeros, zeros.alive)


def padded(individuals: Population, size: int) -> Population:
    """With empty slots added, which look like rows that were never evaluated."""
    if not (missing := size - len(individuals.alive)):
        return individuals
    empty = dataclasses.replace(
        empty_like(individuals, missing), born=jnp.full(missing, -1, jnp.int32)
    )
    return jax.tree.map(lambda *both: jnp.concatenate(both), individuals, empty)


def rows(judged: Population, chosen: Any) -> Population:
    """Those rows, with their `survived`, `notes` and `transitions`."""
    passing = {name: getattr(judged, name) for name in ("survived", "notes", "transitions")}
    own, passing = jax.tree.map(lambda x: x[chosen], (judged, passing))
    return dataclasses.replace(own, **passing)


def join(survivors: Population, offspring: Population) -> Population:
    """The contestants, oldest first, and not yet encoded."""
    old = dataclasses.replace(survivors, encoded=None)
    return jax.tree.map(lambda *both: jnp.concatenate(both), old, offspring)


def with_encoding(individuals: Population, encoded: Array) -> Population:
    """The individuals with learned descriptors [n, D], which must be finite like any others."""
    finite = jnp.isfinite(encoded).all(1)
    encoded = jnp.where(finite[:, None], encoded, 0)
    return vacate(dataclasses.replace(individuals, encoded=encoded), finite)


def survivors(scores: Array, size: int) -> tuple[Array, Array]:
    """The indices [size] of the highest scores in their old order, and which of them are real.

    A score of -inf never survives. Of two equal scores the earlier does.
    """
    # Integers in the order of the floats let the cutoff be found bit by bit, with no sort.
    width = 8 * scores.dtype.itemsize
    bits = jax.lax.bitcast_convert_type(jnp.where(scores == 0, 0, scores), f"uint{width}")
    top = jnp.array(1, bits.dtype) << (width - 1)
    keys = jnp.where(bits < top, bits | top, ~bits)

    def refine(i: Array, cutoff: Array) -> Array:
        raised = cutoff | (top >> i.astype(bits.dtype))
        return jnp.where((keys >= raised).sum() >= size, raised, cutoff)

    def searched() -> Array:
        return jax.lax.fori_loop(0, width, refine, jnp.zeros_like(top))

    crowded = (scores > -jnp.inf).sum() > size  # which a grid never is
    cutoff = jax.lax.cond(crowded, searched, lambda: jnp.zeros_like(top))
    above, tied = keys > cutoff, keys == cutoff
    kept = (above | (tied & (jnp.cumsum(tied) <= size - above.sum()))) & (scores > -jnp.inf)
    return jnp.nonzero(kept, size=size)[0], jnp.arange(size) < kept.sum()


def as_parents(competition: Competition, own: Tree, population: Population) -> Population:
    """The population with its `chances`, if the competition gives any."""
    if not competition.chances:
        return population
    with contracts.blame(competition):
        chances = competition.chances(own, population.fitness, _competing(population))
        contracts.shape("chances", chances, population.alive.shape)
    chances = jnp.where(population.alive & (chances > 0), chances, 0.0)
    return dataclasses.replace(
        population, chances=jnp.where(chances.any(), chances, population.alive)
    )


def _competing(individuals: Population) -> Array:
    return individuals.descriptors if individuals.encoded is None else individuals.encoded


def contest(
    competition: Competition, own: Tree, key: Array, pool: Population, size: int, generation: Array
) -> tuple[Population, Population, Tree, Array]:
    """The survivors, the pool as judged, the competition's state, and how many scores were NaN."""
    age = jnp.where(pool.alive, generation - pool.born, 0)
    with contracts.blame(competition):
        scores, state, notes = contracts.compete(
            competition,
            own,
            key,
            pool.fitness,
            _competing(pool),
            genotypes=pool.genotypes,
            extras=pool.extras,
            age=age,
            ids=pool.ids,
            parents=pool.parents,
        )
        faulty = pool.alive & jnp.isnan(scores)
        pool = dataclasses.replace(pool, scores=jnp.where(pool.alive & ~faulty, scores, -jnp.inf))
        indices, alive = survivors(pool.scores, size)
        state = competition.keep(state, indices)
        contracts.unchanged("state", own, state)
    chosen = vacate(jax.tree.map(lambda x: jnp.asarray(x)[indices], pool), alive)
    judged = dataclasses.replace(
        pool, survived=jnp.zeros_like(pool.alive).at[indices].max(alive), notes=notes
    )
    return chosen, judged, state, faulty.sum(dtype=jnp.int32)
