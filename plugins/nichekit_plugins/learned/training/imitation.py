"""Trains a model to imitate another competition, the teacher, on populations from real runs.

Only the order of scores matters to selection. So the loss is logistic in the difference between two
contestants' scores, over all pairs that the teacher tells apart.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from nichekit import Competition, Context, kit
from nichekit.kit import Tree
from nichekit_plugins.learned.model import DETAILS, Learned, unknown_details
from nichekit_plugins.learned.training import inner_runs
from nichekit_plugins.learned.training.settings import Meta, Problem

_RUNS, _SNAPSHOTS = 8, 32  # the teacher's runs on each task, and the contests kept from each run
_BATCH, _RIVALS = 4, 16  # a step's contests from each task, and the rivals of each contestant
# A steep loss is met by small weights, on which the evolution strategy's steps have an effect.
_STEEPNESS, _WEIGHT_DECAY = 20.0, 0.1


class Contests(NamedTuple):
    """The inputs and the scores of C rounds of the teacher's competition."""

    fitness: Array  # [C, n]
    descriptors: Array  # [C, n, D]
    details: dict[str, Array]  # each [C, n, ...], named as in DETAILS
    scores: Array  # [C, n], the teacher's


def collect(meta: Meta, task: Problem, key: Array) -> Contests:
    """The teacher's contests, at evenly spaced generations of several runs."""
    teacher = _with_recording(meta.teacher)
    interval = max(1, meta.inner_generations // _SNAPSHOTS)

    def run(key: Array) -> Contests:
        loop, start = inner_runs.begin(meta, task, teacher, key)

        def advance(state: Tree, _: None) -> tuple[Tree, Contests]:
            state = jax.lax.fori_loop(0, interval, lambda _, s: loop.step(s), state)
            return state, state.competition[1]

        return jax.lax.scan(advance, start, length=_SNAPSHOTS)[1]

    runs = jax.jit(lambda keys: jax.lax.map(run, keys))(jax.random.split(key, _RUNS))
    return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), runs)


def fit(model: Learned, data: Sequence[Contests], steps: int, key: Array) -> Tree:
    """The model's weights after `steps` of AdamW, each on a few contests of every task."""
    adam = optax.adamw(optax.cosine_decay_schedule(0.01, steps), weight_decay=_WEIGHT_DECAY)

    def loss(weights: Tree, contest: Contests, key: Array) -> Array:
        alive = contest.fitness > -jnp.inf
        scores = jnp.where(alive, _scores(model, weights, contest), 0)
        rivals = jax.random.randint(key, (_RIVALS, len(alive)), 0, len(alive))
        counted = alive & alive[rivals] & (contest.scores != contest.scores[rivals])
        lead = jnp.where(contest.scores > contest.scores[rivals], 1, -1) * (scores - scores[rivals])
        return jnp.where(counted, jax.nn.softplus(-_STEEPNESS * lead), 0).sum() / jnp.maximum(
            counted.sum(), 1
        )

    def total(weights: Tree, data: Sequence[Contests], key: Array) -> Array:
        chosen = jax.random.randint(key, (_BATCH,), 0, _RUNS * _SNAPSHOTS)
        batches = (jax.tree.map(lambda x: x[chosen], contests) for contests in data)
        return jnp.hstack(
            [jax.vmap(loss, (None, 0, None))(weights, b, key) for b in batches]
        ).mean()

    @jax.jit
    def train(weights: Tree, data: Sequence[Contests], key: Array) -> Tree:
        def descend(carry: tuple[Tree, Tree], key: Array) -> tuple[tuple[Tree, Tree], None]:
            change, optimiser = adam.update(
                jax.grad(total)(carry[0], data, key), carry[1], carry[0]
            )
            return (optax.apply_updates(carry[0], change), optimiser), None

        start = weights, adam.init(weights)
        return jax.lax.scan(descend, start, jax.random.split(key, steps))[0][0]

    return train(model.weights, data, key)


def agreement(model: Learned, data: Sequence[Contests], size: int) -> float:
    """The share of the teacher's survivors that the model picks too, where not all can survive."""

    def survivor_mask(scores: Array) -> Array:
        indices, real = kit.survivors(scores, size)
        return jnp.zeros(len(scores), bool).at[indices].max(real)

    def count(contest: Contests) -> Array:
        model_picks = survivor_mask(_scores(model, model.weights, contest))
        teacher_picks = survivor_mask(contest.scores) & ((contest.fitness > -jnp.inf).sum() > size)
        return jnp.stack([(model_picks & teacher_picks).sum(), teacher_picks.sum()])

    shared, total = sum(jax.lax.map(count, contests).sum(0) for contests in data)  # type: ignore
    return float(shared / total)


def _scores(model: Learned, weights: Tree, contest: Contests) -> Array:
    """A model that keeps state starts each contest afresh."""
    return kit.compete(model, weights, jax.random.key(0), *contest[:2], **contest.details)[0]


def _with_recording(teacher: Competition) -> Competition:
    """Wraps the teacher so that its state also holds its last contest."""

    def init(key: Array, context: Context) -> tuple[Tree, Contests]:
        count = context.population_size + context.batch_size
        zeros = jnp.zeros(count)
        points = jnp.zeros((count, context.descriptor_size))
        details = unknown_details(count)  # only their shapes count, since a contest replaces them
        return teacher.init(key, context), Contests(zeros, points, details, zeros)

    def compete(
        state: Tree, key: Array, fitness: Array, descriptors: Array, **details: Tree
    ) -> tuple[Array, Tree]:
        scores, teacher_state, _ = kit.compete(
            teacher, state[0], key, fitness, descriptors, **details
        )
        recorded_scores = jnp.where(fitness > -jnp.inf, scores, -jnp.inf)
        recorded_details = {name: details[name] for name in DETAILS}
        contest = Contests(fitness, descriptors, recorded_details, recorded_scores)
        return scores, (teacher_state, contest)

    def chances(state: Tree, fitness: Array, descriptors: Array) -> Array:
        assert teacher.chances
        return teacher.chances(state[0], fitness, descriptors)

    return Competition(
        compete=compete,
        chances=chances if teacher.chances else None,
        asks=tuple(dict.fromkeys([*kit.asks(teacher), *DETAILS])),
        init=init,
        keep=lambda state, indices: (teacher.keep(state[0], indices), state[1]),
        centroids=lambda state: teacher.centroids(state[0]),
        name=teacher.name,
    )
