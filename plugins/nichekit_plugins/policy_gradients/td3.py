"""TD3 (Fujimoto, van Hoof and Meger, 2018), with critics and an actor that are told an aim.

The actor is a genotype, and a matrix through which the aim moves its first bias. For an MLP that is
the same as the aim being more inputs, and for any aim it gives a genotype that needs none.
"""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from nichekit.kit import Tree
from nichekit_plugins.policy_gradients.buffer import Buffer, Steps

Policy = Callable[[Tree, Array], Array]
_NOISE, _MOST_NOISE, _TRACKING, _CRITIC_STEPS_FOR_EACH_OF_THE_ACTOR = 0.2, 0.5, 0.005, 2


class Actor(NamedTuple):
    genotype: Tree
    steering: Array  # [aims, the size of the first bias]

    def aimed(self, aim: Array) -> Tree:
        leaves, structure = jax.tree.flatten(self.genotype)
        bias = _first_bias(leaves)
        leaves[bias] += (aim @ self.steering).reshape(leaves[bias].shape).astype(leaves[bias].dtype)
        return jax.tree.unflatten(structure, leaves)


class Learner(NamedTuple):
    actor: Actor
    critics: Tree
    slow_actor: Actor
    slow_critics: Tree
    actor_moments: Tree
    critic_moments: Tree


def value(critic: Tree, seen: Array, action: Array, aim: Array) -> Array:
    """One critic's value of each step [n]."""
    x = jnp.hstack([part.reshape(len(part), -1) for part in (seen, action)] + [aim])
    for weights, bias in critic[:-1]:
        x = jax.nn.relu(x @ weights + bias)
    return (x * critic[-1][0][:, 0]).sum(1) + critic[-1][1]


@dataclass(frozen=True)
class TD3:
    hidden: Sequence[int]
    steps: int
    minibatch: int
    rate: float
    discount: float

    def start(self, key: Array, genotype: Tree, buffer: Buffer) -> Learner:
        steps, draw = buffer.steps, jax.nn.initializers.lecun_uniform()
        inputs = sum(x[0].size for x in (steps.seen, steps.action, steps.aim))
        shapes = list(itertools.pairwise((inputs, *self.hidden, 1)))
        critics = [
            [
                (draw(own, shape), jnp.zeros(shape[1]))
                for own, shape in zip(keys, shapes, strict=True)
            ]
            for keys in jax.random.split(key, (2, len(shapes)))
        ]
        leaves = jax.tree.leaves(genotype)
        actor = Actor(genotype, jnp.zeros((steps.aim.shape[1], leaves[_first_bias(leaves)].size)))
        adam = optax.adam(self.rate)
        return Learner(actor, critics, actor, critics, adam.init(actor), adam.init(critics))

    def train(self, learner: Learner, policy: Policy, key: Array, buffer: Buffer) -> Learner:
        def turn(now: Learner, keys: Array) -> tuple[Learner, None]:
            for draw, noise in keys:
                batch = buffer.sample(draw, self.minibatch)
                now = self._teach_critics(now, policy, noise, batch)
            return self._teach_actor(now, policy, batch), None

        turns = -(-self.steps // _CRITIC_STEPS_FOR_EACH_OF_THE_ACTOR)
        keys = jax.random.split(key, (turns, _CRITIC_STEPS_FOR_EACH_OF_THE_ACTOR, 2))
        return jax.lax.scan(turn, learner, keys)[0]

    def _teach_critics(self, old: Learner, policy: Policy, key: Array, batch: Steps) -> Learner:
        meant = _actions(old.slow_actor, policy, batch.following, batch.aim)
        noise = jnp.clip(_NOISE * jax.random.normal(key, meant.shape), -_MOST_NOISE, _MOST_NOISE)
        action = jnp.clip(meant + noise, jnp.minimum(meant, -1), jnp.maximum(meant, 1))
        later = jnp.minimum(
            *(value(c, batch.following, action, batch.aim) for c in old.slow_critics)
        )
        target = batch.reward + self.discount * (1 - batch.ending) * later

        def loss(critics: Tree) -> Array:
            errors = (value(c, batch.seen, batch.action, batch.aim) - target for c in critics)
            return jnp.stack([(error**2).mean() for error in errors]).sum()

        change, moments = optax.adam(self.rate).update(
            jax.grad(loss)(old.critics), old.critic_moments
        )
        critics = optax.apply_updates(old.critics, change)
        slow = optax.incremental_update(critics, old.slow_critics, _TRACKING)
        return old._replace(critics=critics, slow_critics=slow, critic_moments=moments)

    def _teach_actor(self, old: Learner, policy: Policy, batch: Steps) -> Learner:
        def loss(actor: Actor) -> Array:
            action = _actions(actor, policy, batch.seen, batch.aim)
            return -value(old.critics[0], batch.seen, action, batch.aim).mean()

        change, moments = optax.adam(self.rate).update(jax.grad(loss)(old.actor), old.actor_moments)
        actor: Tree = optax.apply_updates(old.actor, change)
        slow: Tree = optax.incremental_update(actor, old.slow_actor, _TRACKING)
        return old._replace(actor=actor, slow_actor=slow, actor_moments=moments)


def _actions(actor: Actor, policy: Policy, seen: Array, aims: Array) -> Array:
    return jax.vmap(lambda one, aim: policy(actor.aimed(aim), one))(seen, aims)


def _first_bias(leaves: Sequence[Array]) -> int:
    """The first vector among the leaves, or failing that the first leaf."""
    return next((place for place, leaf in enumerate(leaves) if leaf.ndim == 1), 0)
