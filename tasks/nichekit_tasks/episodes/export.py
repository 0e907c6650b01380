"""Writes a policy as a Python file that needs NumPy alone."""

import textwrap
from pathlib import Path

import click
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from nichekit import Task, UserError
from nichekit.kit import Tree
from nichekit_tasks.episodes import numpy_source
from nichekit_tasks.episodes.controller import Controller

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

    def act(observation: Array, step: Array) -> Array:
        policy_input = controller.policy_input(watch(observation), step)
        return jnp.asarray(controller.to_action(controller(genotype, policy_input)))

    closed, writer = jax.make_jaxpr(act)(observation_shape, np.int32(0)), numpy_source.Writer()
    result = writer.name(writer.call(closed, ["observation", "np.int32(step)"])[0])
    arrays = (f"{name} = {numpy_source.literal(x)}" for name, x in writer.arrays.items())
    clock_note = ""
    if controller.clock:
        clock_note = f"\n    `step` counts the steps taken so far, of {controller.clock}."
    return _FILE.format(
        heading=_HEADING,
        parameters="observation, step" if controller.clock else "observation, step=0",
        action_shape=closed.out_avals[0].shape,
        shape=observation_shape.shape,
        kind=observation_shape.dtype,
        source=description.replace("\\", "\\\\").replace('"', '\\"'),
        clock=clock_note,
        lines=textwrap.indent("\n".join(writer.lines), "    "),
        result=result,
        arrays="\n".join(
            textwrap.fill(x, 100, subsequent_indent="    ", break_on_hyphens=False) for x in arrays
        ),
    )


@click.command()
@click.argument("folder", metavar="DIR", type=click.Path(path_type=Path))
@click.option("--descriptor", metavar="X,Y,...", help="Take the nearest to this, not the best.")
@click.option("--out", type=click.Path(path_type=Path), help="By default DIR/policy_ROW.py.")
@click.option("--id", "number", type=int, help="Take the one with this id, as in explore.html.")
def export(folder: Path, descriptor: str | None, out: Path | None, number: int | None) -> None:
    """Write one individual's policy as a Python file that needs NumPy alone."""
    from nichekit import commands

    run, individual, line = commands.chosen(folder, descriptor, number)
    path = export_policy(
        run.task, individual.genotype, out or folder / f"policy_{individual.row}.py"
    )
    click.echo(f"{line}\nWrote {path}")
