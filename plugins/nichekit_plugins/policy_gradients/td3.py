"""TD3 (Fujimoto, van Hoof and Meger, 2018), with critics and an actor that also get an aim.

An *aim* is the descriptor that a policy is meant to have. The actor is a genotype, and a matrix
through which the aim shifts that genotype's first bias. For an MLP this is the same as giving the
aim as more inputs, and for any aim it yields an ordinary genotype.
"""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from nichekit.kit import Tree
from nichekit_plugins.policy_gradients.buffer import Buffer, Steps
from nichekit_plugins.policy_gradients.first_layer import first_bias

Policy = Callable[[Tree, Array], Array]
_NOISE, _MOST_NOISE, _TARGET_RATE, _CRITIC_STEPS_PER_ACTOR_STEP = 0.2, 0.5, 0.005, 2


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Actor:
    genotype: Tree
    steering: Array  # [aims, the size of the first bias]
    bias: int = field(metadata={"static": True})  # its index among the genotype's leaves

    def genotype_for(self, aim: Array) -> Tree:
        """The ordinary genotype that acts as this actor does for the `aim`."""
        leaves, structure = jax.tree.flatten(self.genotype)
        bias = self.bias
        leaves[bias] += (aim @ self.steering).reshape(leaves[bias].shape).astype(leaves[bias].dtype)
        return jax.tree.unflatten(structure, leaves)


class Learner(NamedTuple):
    actor: Actor
    critics: Tree
    slow_actor: Actor  # TD3's target networks, which track the two above
    slow_critics: Tree
    actor_moments: Tree  # Adam's states
    critic_moments: Tree


def value(critic: Tree, observations: Array, action: Array, aim: Array) -> Array:
    """One critic's value of each step [n]."""
    x = jnp.hstack([part.reshape(len(part), -1) for part in (observations, action)] + [aim])
    for weights, bias in critic[:-1]:
        x = jax.nn.relu(x @ weights + bias)
    return (x * critic[-1][0][:, 0]).sum(1) + critic[-1][1]


@dataclass(frozen=True)
class TD3:
    """TD3's settings, and its training as pure functions of a `Learner`."""

    hidden: Sequence[int]
    steps: int
    minibatch: int
    rate: float
    discount: float

    def init(self, key: Array, policy: Policy, genotype: Tree, buffer: Buffer) -> Learner:
        steps, draw = buffer.steps, jax.nn.initializers.lecun_uniform()
        inputs = sum(x[0].size for x in (steps.seen, steps.action, steps.aim))
        shapes = list(itertools.pairwise((inputs, *self.hidden, 1)))
        critics = [
            [
                (draw(layer_key, shape), jnp.zeros(shape[1]))
                for layer_key, shape in zip(keys, shapes, strict=True)
            ]
            for keys in jax.random.split(key, (2, len(shapes)))
        ]
        leaves, aims = jax.tree.leaves(genotype), steps.aim.shape[1]
        # With no aims the matrix is empty, and keeps the shape that stored runs have.
        bias = first_bias(policy if aims else lambda *_: steps.aim, genotype, steps.seen[0])
        actor = Actor(genotype, jnp.zeros((aims, leaves[bias].size)), bias)
        adam = optax.adam(self.rate)
        return Learner(actor, critics, actor, critics, adam.init(actor), adam.init(critics))

    def train(self, learner: Learner, policy: Policy, key: Array, buffer: Buffer) -> Learner:
        def train_round(current: Learner, keys: Array) -> tuple[Learner, None]:
            for sample_key, noise_key in keys:
                batch = buffer.sample(sample_key, self.minibatch)
                current = self._update_critics(current, policy, noise_key, batch)
            return self._update_actor(current, policy, batch), None

        rounds = -(-self.steps // _CRITIC_STEPS_PER_ACTOR_STEP)
        keys = jax.random.split(key, (rounds, _CRITIC_STEPS_PER_ACTOR_STEP, 2))
        return jax.lax.scan(train_round, learner, keys)[0]

    def _update_critics(self, old: Learner, policy: Policy, key: Array, batch: Steps) -> Learner:
        planned = _actions(old.slow_actor, policy, batch.following, batch.aim)
        noise = jnp.clip(_NOISE * jax.random.normal(key, planned.shape), -_MOST_NOISE, _MOST_NOISE)
        action = jnp.clip(planned + noise, jnp.minimum(planned, -1), jnp.maximum(planned, 1))
        next_value = jnp.minimum(
            *(value(c, batch.following, action, batch.aim) for c in old.slow_critics)
        )
        target = batch.reward + self.discount * (1 - batch.ending) * next_value

        def loss(critics: Tree) -> Array:
            errors = (value(c, batch.seen, batch.action, batch.aim) - target for c in critics)
            return jnp.stack([(error**2).mean() for error in errors]).sum()

        change, moments = optax.adam(self.rate).update(
            jax.grad(loss)(old.critics), old.critic_moments
        )
        critics = optax.apply_updates(old.critics, change)
        slow = optax.incremental_update(critics, old.slow_critics, _TARGET_RATE)
        return old._replace(critics=critics, slow_critics=slow, critic_moments=moments)

    def _update_actor(self, old: Learner, policy: Policy, batch: Steps) -> Learner:
        def loss(actor: Actor) -> Array:
            action = _actions(actor, policy, batch.seen, batch.aim)
            return -value(old.critics[0], batch.seen, action, batch.aim).mean()

        change, moments = optax.adam(self.rate).update(jax.grad(loss)(old.actor), old.actor_moments)
        actor: Tree = optax.apply_updates(old.actor, change)
        slow: Tree = optax.incremental_update(actor, old.slow_actor, _TARGET_RATE)
        return old._replace(actor=actor, slow_actor=slow, actor_moments=moments)


def _actions(actor: Actor, policy: Policy, observations: Array, aims: Array) -> Array:
    return jax.vmap(lambda observation, aim: policy(actor.genotype_for(aim), observation))(
        observations, aims
    )
