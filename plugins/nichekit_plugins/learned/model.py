"""Turns a Flax module into a competition, whose weights the trainer can replace."""

import dataclasses
import inspect
import json
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from nichekit import Competition, UserError
from nichekit.kit import Tree
from nichekit_plugins.learned import weights as files


@dataclass(frozen=True, kw_only=True, eq=False)
class Learned(Competition):
    """A competition whose state is its weights, so that a run's checkpoints hold them."""

    weights: Tree
    family: str
    settings: Mapping[str, Any]

    def with_weights(self, weights: Tree) -> "Learned":
        return dataclasses.replace(self, weights=weights, init=lambda key, context: weights)


def from_model(model: Any, weights: str | Path | None, *, family: str) -> Competition:
    """The competition of a model family. Return it from a factory, and register that as usual.

    Args:
        model: A Flax Linen module from `fitness` [n] and `descriptors` [n, D] to scores [n], for
            any n and D. Its fields are its architecture. An empty slot has fitness -inf; it must
            not affect the others' scores, and its own is ignored. If it has a parameter `age`,
            that gets each individual's generations since birth [n].
        weights: A file from `nichekit meta-train`, or None for the first weights, to train from.
        family: The name under which the factory is registered.
    """
    fields = [f.name for f in dataclasses.fields(model) if f.name not in ("parent", "name")]
    settings = json.loads(json.dumps({f: getattr(model, f) for f in fields}, default=_name_of))
    asks = ("age",) if "age" in inspect.signature(model.__call__).parameters else ()

    def sample() -> Tree:
        details = dict.fromkeys(asks, jnp.zeros(2, jnp.int32))
        return model.init(jax.random.key(0), jnp.zeros(2), jnp.zeros((2, 1)), **details)

    if weights is None:
        tree = jax.jit(sample)()
    else:
        saved = files.load(weights)
        if (saved.family, saved.settings) != (family, settings):
            raise UserError(
                f"{weights} is for another architecture: {saved.family} with {saved.settings}, "
                f"not {family} with {settings}."
            )
        tree = saved.tree(jax.eval_shape(sample))

    def compete(
        state: Tree, key: Array, fitness: Array, descriptors: Array, **details: Array
    ) -> tuple[Array, Tree]:
        defaults = dict.fromkeys(asks, jnp.ones(len(fitness), jnp.int32))  # for a direct call
        scores = model.apply(state, fitness, descriptors, **(defaults | details))
        return jnp.where(fitness > -jnp.inf, scores, -jnp.inf), state

    untrained = f"The weights are untrained. Train some with meta-train, and set {family}.weights."
    return Learned(
        compete=compete,
        asks=asks,
        init=lambda key, context: tree,
        advise=lambda row: untrained if weights is None else None,
        name=family,
        weights=tree,
        family=family,
        settings=settings,
    )


def _name_of(value: Any) -> str:
    """The name that stands for a field which JSON cannot hold, such as an activation function."""
    return getattr(value, "__name__", type(value).__name__)
