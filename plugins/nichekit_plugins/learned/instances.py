"""Makes a task of which meta-training draws a new instance for each inner run."""

import dataclasses
from collections.abc import Callable

import jax
from jax import Array

from nichekit import Task, UserError, require


def drawn_afresh(draw: Callable[[Array], Task], instance: int = 0) -> Task:
    """A task that meta-training draws anew each time, so that a rule cannot learn one by heart.

    Args:
        draw: From a random key to a task. JAX traces it, so it must use `jax.random`, and every
            task that it returns must have the same shapes, bounds and offset.
        instance: The seed of the task that an ordinary run gets.
    """
    require.integer("instance", instance, least=0, most=2**32 - 1)
    task = draw(jax.random.key(instance))
    if not isinstance(task, Task):
        raise UserError(f"`draw` must return a Task, as function_task does, not {task!r:.60}.")
    return dataclasses.replace(task, variant=draw)
