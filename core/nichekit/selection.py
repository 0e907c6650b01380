"""Who is admitted to a competition, and who survives it."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array

from nichekit.types import Evaluation, Population, Tree


def admit(genotypes: Tree, evaluation: Evaluation) -> Population:
    """Evaluated genotypes as individuals. A non-finite fitness or descriptor leaves a slot empty."""
    fitness, descriptors, extras = evaluation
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


def with_encoding(individuals: Population, encoded: Array) -> Population:
    """The individuals with learned descriptors [n, D], which must be finite like any others."""
    alive = individuals.alive & jnp.isfinite(encoded).all(1)
    return dataclasses.replace(
        individuals,
        fitness=jnp.where(alive, individuals.fitness, -jnp.inf),
        encoded=jnp.where(alive[:, None], encoded, 0),
        alive=alive,
    )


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

    cutoff = jax.lax.fori_loop(0, width, refine, jnp.zeros_like(top))
    above, tied = keys > cutoff, keys == cutoff
    kept = (above | (tied & (jnp.cumsum(tied) <= size - above.sum()))) & (scores > -jnp.inf)
    return jnp.nonzero(kept, size=size)[0], jnp.arange(size) < kept.sum()


def select(contestants: Population, scores: Array, size: int) -> tuple[Population, Array]:
    """The population that the scores leave, and the contestant that each slot came from."""
    scores = jnp.where(contestants.alive & ~jnp.isnan(scores), scores, -jnp.inf)
    indices, alive = survivors(scores, size)
    chosen = jax.tree.map(lambda x: x[indices], contestants)
    fitness, scores = (
        jnp.where(alive, x[indices], -jnp.inf) for x in (contestants.fitness, scores)
    )
    return dataclasses.replace(chosen, fitness=fitness, scores=scores, alive=alive), indices
