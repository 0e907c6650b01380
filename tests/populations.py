"""Seeded random populations with every awkward feature, and competitions started on them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import strategies

import nichekit
from nichekit.engine import contracts
from nichekit_plugins.geometry import dispatch

seeds = strategies.integers(0, 2**31)


def population(seed, count=40, dimensions=2):
    """Fitness and descriptors that may hold ties, clones, empty slots, or next to nobody."""
    random = np.random.default_rng(seed)
    fitness = random.normal(size=count)
    descriptors = random.uniform(size=(count, dimensions))
    if random.random() < 0.4:
        fitness = np.round(fitness * random.choice([0, 1, 4]))
    if random.random() < 0.25:
        descriptors = np.round(descriptors * 8) / 8
    if random.random() < 0.4:
        copies, originals = random.integers(count, size=(2, count // 2))
        descriptors[copies] = descriptors[originals]
        fitness[copies[::2]] = fitness[originals[::2]]
    living = random.choice(
        [0, 1, 2, count // 2, count - 3, count], p=[0.05, 0.1, 0.1, 0.2, 0.2, 0.35]
    )
    fitness[random.permutation(count)[living:]] = -np.inf
    return fitness.astype(np.float32), descriptors.astype(np.float32)


def individuals(fitness, descriptors, genotypes=None, scores=None):
    return nichekit.Population(
        genotypes=jax.numpy.asarray(descriptors if genotypes is None else genotypes),
        fitness=fitness,
        descriptors=descriptors,
        extras={},
        encoded=None,
        scores=jax.numpy.asarray(fitness if scores is None else scores),
        alive=fitness > -np.inf,
    )


def context(size=25, batch=15, dimensions=2, **task):
    return nichekit.Context(
        task=nichekit.Task(init=None, evaluate=None, **task),
        population_size=size,
        batch_size=batch,
        descriptor_size=dimensions,
        bounds=contracts.bounds((0, 1), dimensions),
        metrics_key=jax.random.key(1),
    )


class Started:
    """A competition with its state, compiled once."""

    def __init__(self, competition, **sizes):
        competition = contracts.component(nichekit.Competition, competition)
        self.state = competition.init(jax.random.key(0), context(**sizes))
        self.compete = jax.jit(
            lambda state, *both: competition.compete(state, jax.random.key(0), *both)
        )

    def __call__(self, fitness, descriptors):
        return np.asarray(self.compete(self.state, fitness, descriptors)[0])


def as_on_a_gpu(function):
    """The function, compiled with the plain bodies in place of the kernels."""

    def plain(compiled, body, results, *operands, tiny=False, **settings):
        return [jnp.asarray(x) for x in body(*operands, **settings)]

    def traced(*args):
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(dispatch, "call", plain)
            patch.setattr(jax.lax, "platform_dependent", lambda cpu, default: default())
            return function(*args)

    return jax.jit(traced)
