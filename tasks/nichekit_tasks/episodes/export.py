"""Writes a policy as a Python file that needs NumPy alone."""

import contextlib
import textwrap
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from nichekit import Task, UserError, require
from nichekit.kit import Tree
from nichekit_tasks.episodes import numpy_source
from nichekit_tasks.episodes.controller import Controller

_TRIALS = 32
_HEADING = '"""A policy found by nichekit. It needs NumPy alone: see `act`."""'
_FILE = '''{heading}

import math

import numpy as np


def act({parameters}):
    """The action, of shape {action_shape}, as the environment's `step` takes it.

    `observation` has the shape {shape}, and is {source}.{clock}
    """
    observation = np.asarray(observation, np.{kind})
    if observation.shape != {shape}:
        raise ValueError(f"The observation must have shape {shape}, not {{observation.shape}}.")
{lines}
    return {result}


{arrays}
'''


def export_policy(task: Task, genotype: Tree, path: str | Path) -> Path:
    """Writes a file whose function `act` gives this genotype's action for an observation.

    The task must come from `episode_task`, as the robots do. Only an earlier export is replaced.
    """
    controller, path = task.policy, Path(path).expanduser()
    if not isinstance(controller, Controller):
        raise UserError(
            "This task has no policy to export. The robots have one, and so has any episode_task. "
            "For a run made in Python, give its task to nichekit_tasks.export_policy."
        )
    one_genotype = jax.eval_shape(
        lambda: jax.tree.map(lambda x: x[0], task.init(jax.random.key(0), 1))
    )
    if (shapes := jax.tree.map(np.shape, one_genotype)) != jax.tree.map(np.shape, genotype):
        raise UserError(f"`genotype` must be one individual's, with the shapes {shapes}.")
    text = _source(controller, genotype)
    try:
        if path.exists() and not path.read_bytes().startswith(_HEADING.encode()):
            raise UserError(f"{path} exists, and is no exported policy. Choose another name.")
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text, encoding="utf-8")
    except OSError as error:
        raise UserError(f"Cannot write {path}: {error.strerror}.") from None
    return path


def _source(controller: Controller, genotype: Tree) -> str:
    """Returns the text of the exported file for this genotype."""
    watch, observation_shape, description = controller.export_input()

    def act(observation: Array, step: Array) -> Tree:
        policy_input = controller.policy_input(watch(observation), step)
        action = controller.to_action(controller(genotype, policy_input))
        with contextlib.suppress(TypeError, ValueError):
            return jnp.asarray(action)
        return jax.tree.map(jnp.asarray, action)

    closed, shapes = jax.make_jaxpr(act, return_shape=True)(observation_shape, np.int32(0))
    writer = numpy_source.Writer()
    names = map(writer.name, writer.call(closed, ["observation", "np.int32(step)"]))
    result = _expression(jax.tree.unflatten(jax.tree.structure(shapes), names))
    arrays = (f"{name} = {numpy_source.literal(x)}" for name, x in writer.arrays.items())
    clock_note = ""
    if controller.clock:
        clock_note = f"\n    `step` counts the steps taken so far, of {controller.clock}."
    text = _FILE.format(
        heading=_HEADING,
        parameters="observation, step" if controller.clock else "observation, step=0",
        action_shape=_escaped(str(jax.tree.map(lambda x: x.shape, shapes))),
        shape=observation_shape.shape,
        kind=numpy_source.dtype_name(observation_shape.dtype),
        source=_escaped(description),
        clock=clock_note,
        lines=textwrap.indent("\n".join(writer.lines), "    "),
        result=result,
        arrays="\n".join(
            textwrap.fill(x, 100, subsequent_indent="    ", break_on_hyphens=False) for x in arrays
        ),
    )
    _require_the_same_actions(text, jax.jit(act), observation_shape, controller.clock)
    return text


def _expression(action: Any) -> str:
    """The source for an action whose arrays have been replaced by their names."""
    if isinstance(action, str):
        return action
    if type(action) is dict:
        return "{" + ", ".join(f"{key!r}: {_expression(x)}" for key, x in action.items()) + "}"
    if type(action) in (list, tuple):
        return f"{type(action).__name__}([{', '.join(map(_expression, action))}])"
    raise UserError(
        f"An exported action must be arrays in dicts or tuples, not a {type(action).__name__}."
    )


def _escaped(text: str) -> str:
    return text.replace("\\", "\\\\").replace('"', '\\"')


def _require_the_same_actions(text: str, act: Callable[..., Tree], like: Any, clock: int) -> None:
    """Compares the file with the policy on random observations, before the file is kept."""
    names: dict[str, Any] = {}
    exec(text, names)
    random, wrong = np.random.default_rng(0), 0
    for trial in range(_TRIALS):
        observation = _random_observation(random, like, small=trial % 2 == 0)
        step = np.int32(random.integers(clock or 1))
        with jax.default_matmul_precision("highest"):
            expected = jax.tree.leaves(act(observation, step))
        try:
            with np.errstate(all="ignore"):
                pairs = zip(jax.tree.leaves(names["act"](observation, step)), expected, strict=True)
        except Exception as error:
            raise UserError(f"The exported policy fails ({require.describe(error)}).") from None
        wrong += not all(
            np.shape(ours) == true.shape and np.allclose(ours, true, 1e-3, 1e-3, equal_nan=True)
            for ours, true in pairs
        )
    if wrong > 1:  # rounding may tip one choice between two actions
        raise UserError(
            f"In NumPy this policy acts otherwise on {wrong} of {_TRIALS} observations, so it was "
            "not exported."
        )


def _random_observation(random: np.random.Generator, like: Any, small: bool) -> np.ndarray:
    if np.dtype(like.dtype).kind == "f":
        return random.normal(0, 0.3 if small else 1, like.shape).astype(like.dtype)
    most = 1 if small or like.dtype == bool else min(255, np.iinfo(like.dtype).max)
    return random.integers(0, most, like.shape, endpoint=True).astype(like.dtype)


@click.command()
@click.argument("folder", metavar="DIR", type=click.Path(path_type=Path))
@click.option("--descriptor", metavar="X,Y,...", help="Take the nearest to this, not the best.")
@click.option("--out", type=click.Path(path_type=Path), help="By default DIR/policy_ROW.py.")
@click.option("--id", "number", type=int, help="Take the one with this id, as in explore.html.")
def export(folder: Path, descriptor: str | None, out: Path | None, number: int | None) -> None:
    """Write one individual's policy as a Python file that needs NumPy alone."""
    from nichekit import commands

    run, individual, line = commands.chosen(folder, descriptor, number)
    is_survivor = number is None or number in run.population.ids
    name = f"policy_{individual.row}.py" if is_survivor else f"policy_id_{number}.py"
    path = export_policy(run.task, individual.genotype, out or folder / name)
    click.echo(f"{line}\nWrote {path}")
