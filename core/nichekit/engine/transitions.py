"""The offspring's episodes, on their way from a task to an operator that asks for them."""

import functools
from dataclasses import replace

import jax
import jax.numpy as jnp

from nichekit.engine import contracts, require
from nichekit.engine.errors import UserError
from nichekit.engine.types import Evaluation, Population, Reproduction, Task, Transitions


def source(task: Task, operator: Reproduction) -> Task:
    """The task as it evaluates this operator's offspring."""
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
    recording = functools.partial(task.evaluate, transitions=True)  # type: ignore[call-arg]
    return replace(task, evaluate=recording) if operator.asks else task


def taken_out(evaluation: Evaluation) -> tuple[Evaluation, Transitions]:
    """The evaluation without its transitions, and those."""
    fitness, descriptors, extras = Evaluation(*evaluation)
    rest = dict(extras)
    if not isinstance(found := rest.pop("transitions", None), Transitions):
        raise UserError("`extras['transitions']` must be a nichekit.Transitions.")
    contracts.shape("transitions.rewards", found.rewards, (len(fitness), "T"))
    count, steps = found.rewards.shape
    for name, x in found._asdict().items():
        more = jnp.shape(x)[2:] if name in ("observations", "actions") else ()
        contracts.shape(f"transitions.{name}", x, (count, steps + (name == "observations"), *more))
    return Evaluation(fitness, descriptors, rest), found


def attached(offspring: Population, found: Transitions | None) -> Population:
    """The offspring with their transitions, which are zero for whoever is not alive."""
    own = jax.tree.map(lambda x: jax.vmap(jnp.where)(offspring.alive, x, jnp.zeros_like(x)), found)
    return replace(offspring, transitions=own)
