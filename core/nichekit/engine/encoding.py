"""Trains the encoder, if the run has one, and gives the contestants its learned descriptors."""

from dataclasses import replace

import jax
import jax.numpy as jnp
from jax import Array

from nichekit.engine import contracts, keys, selection
from nichekit.engine.parts import Parts
from nichekit.engine.types import Encoder, Population, State, Tree


def encode(encoder: Encoder, encoder_state: Tree, individuals: Population) -> Array:
    """The learned descriptors [n, D] of the individuals' observations."""
    with contracts.blame(encoder):
        encoded = encoder.encode(encoder_state, individuals.extras["observations"])
        contracts.shape("encoded descriptors", encoded, (len(individuals.alive), "D"))
    return encoded


def encode_pool(loop: Parts, state: State, pool: Population) -> Population:
    """The pool with descriptors from the encoder as it is now. It trains nothing."""
    if not loop.encoder:
        return pool
    return _with_encoded(pool, encode(loop.encoder, state.encoder, pool))


def train_and_encode(
    loop: Parts, state: State, pool: Population, entrants: Population
) -> tuple[State, Population]:
    """Trains the encoder on the pool if that is due, and brings every encoding up to date.

    The pool is the population followed by the `entrants`. Between trainings, only the entrants
    need encoding, unless a sampling may have changed the survivors.
    """
    if not (encoder := loop.encoder):
        return state, pool

    def retrain() -> tuple[Tree, Array]:
        key = keys.for_next_generation(state, keys.Use.ENCODE)
        with contracts.blame(encoder):
            trained = encoder.train(state.encoder, key, pool.extras["observations"], pool.alive)
            contracts.check_unchanged("state", state.encoder, trained)
        return trained, encode(encoder, trained, pool)

    def reuse() -> tuple[Tree, Array]:
        if loop.sampling.merge:
            return state.encoder, encode(encoder, state.encoder, pool)
        new = encode(encoder, state.encoder, entrants)
        return state.encoder, jnp.vstack([jnp.asarray(state.population.encoded), new])

    due = encoder.due(state.generation + 1) & pool.alive.any()
    encoder_state, encoded = jax.lax.cond(due, retrain, reuse)
    competition_state = jax.lax.cond(
        due, loop.competition.forget, lambda unchanged: unchanged, state.competition
    )
    state = replace(state, encoder=encoder_state, competition=competition_state)
    return state, _with_encoded(pool, encoded)


def _with_encoded(individuals: Population, encoded: Array) -> Population:
    """Attaches learned descriptors [n, D]. An individual whose are not finite is invalid."""
    finite = jnp.isfinite(encoded).all(1)
    encoded = jnp.where(finite[:, None], encoded, 0)
    return selection.vacate(replace(individuals, encoded=encoded), finite)
