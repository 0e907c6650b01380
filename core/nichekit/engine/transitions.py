"""Carries the offspring's episodes from the task to an operator that learns from them."""

import functools
from dataclasses import replace

import jax
import jax.numpy as jnp

from nichekit.engine import contracts, require
from nichekit.engine.errors import UserError
from nichekit.engine.types import Evaluation, Population, Reproduction, Task, Transitions


def require_available(task: Task, operator: Reproduction) -> None:
    """Refuses an operator that asks for something which the task cannot record."""
    with contracts.blame(operator):
        if isinstance(operator.asks, str):
            raise UserError(f"`asks` must be a tuple, such as ({operator.asks!r},).")
        for name in operator.asks:
            require.choice("asks", name, ("transitions",))
        if operator.asks and not contracts.takes_keyword(task.evaluate, "transitions"):
            raise UserError(
                "It learns from the transitions of episodes, and this task records none. "
                "The robots do, and so does any task made by nichekit_tasks.episode_task."
            )


def recording_task(task: Task, operator: Reproduction) -> Task:
    """The task, set to record transitions if the operator asks for them."""
    if not operator.asks:
        return task
    recording = functools.partial(task.evaluate, transitions=True)  # type: ignore[call-arg]
    return replace(task, evaluate=recording)


def split(evaluation: Evaluation) -> tuple[Evaluation, Transitions]:
    """Takes the transitions out of an evaluation's extras, checks them, and returns both."""
    fitness, descriptors, extras = Evaluation(*evaluation)
    other_extras = dict(extras)
    if not isinstance(episodes := other_extras.pop("transitions", None), Transitions):
        raise UserError("`extras['transitions']` must be a nichekit.Transitions.")
    contracts.shape("transitions.rewards", episodes.rewards, (len(fitness), "T"))
    count, steps = episodes.rewards.shape
    for name, x in episodes._asdict().items():
        trailing = jnp.shape(x)[2:] if name in ("observations", "actions") else ()
        contracts.shape(
            f"transitions.{name}", x, (count, steps + (name == "observations"), *trailing)
        )
    return Evaluation(fitness, descriptors, other_extras), episodes


def attach(offspring: Population, episodes: Transitions | None) -> Population:
    """Gives the offspring their transitions, which are zero for those that are not alive."""
    masked = jax.tree.map(
        lambda x: jax.vmap(jnp.where)(offspring.alive, x, jnp.zeros_like(x)), episodes
    )
    return replace(offspring, transitions=masked)
