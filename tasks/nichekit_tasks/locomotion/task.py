"""The three locomotion tasks, which share their parameters."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from nichekit import Evaluation, Population, Task, drawing, require
from nichekit.types import Tree
from nichekit_tasks.locomotion import bodies, rollout

BLOCKS = ((-10.0, -10.0, 8.0, 8.0), (15.0, 0.0, 6.0, 18.0), (-10.0, 15.0, 12.0, 7.0))
_BACKENDS = ("spring", "positional", "generalized", "mjx")
_WALKER_OFFSET = 1.413  # a step, as in QDax: it covers walking backwards at 1.4 m/s


@dataclass(frozen=True)
class _Settings:
    backend: str
    steps: int
    hidden: Sequence[int]
    random_start: bool
    observations: int
    lanes: int | None

    def __post_init__(self) -> None:
        require.choice("backend", self.backend, _BACKENDS)
        require.count("steps", self.steps, least=1)
        require.layers("hidden", self.hidden)
        require.flag("random_start", self.random_start)
        require.integer("observations", self.observations, least=0, most=self.steps)
        if self.lanes is not None:
            require.integer("lanes", self.lanes)


def walker(
    backend: str = "spring",
    steps: int = 1000,
    hidden: Sequence[int] = (16,),
    random_start: bool = False,
    observations: int = 0,
    lanes: int | None = None,
) -> Task:
    """A biped earns its speed less its energy. The descriptor is each foot's time on the ground.

    Args:
        backend: Brax's physics: `"spring"`, `"positional"`, `"generalized"` or `"mjx"`.
        steps: The episode's length.
        hidden: The sizes of the policy's hidden layers.
        random_start: Draws each episode's first pose from the key, which makes the task noisy.
        observations: How many evenly spaced observations to return for an encoder.
        lanes: How many episodes advance together: by default 32 on a CPU and 256 elsewhere.
    """
    settings = _Settings(backend, steps, hidden, random_start, observations, lanes)
    labels = ("Right foot's share of steps on the ground", "Left foot's share")
    return _task(bodies.walker(backend), settings, (0.0, 1.0), _WALKER_OFFSET * steps, labels, ())


def ant(
    backend: str = "spring",
    steps: int = 1000,
    hidden: Sequence[int] = (16,),
    random_start: bool = False,
    observations: int = 0,
    lanes: int | None = None,
) -> Task:
    """A quadruped earns a living wage less its energy. The descriptor is where it ends.

    The parameters are those of `walker`.
    """
    return _ant(_Settings(backend, steps, hidden, random_start, observations, lanes), ())


def ant_blocks(
    backend: str = "spring",
    steps: int = 1000,
    hidden: Sequence[int] = (16,),
    random_start: bool = False,
    observations: int = 0,
    lanes: int | None = None,
) -> Task:
    """The ant among three blocks, which make part of the descriptor space unreachable.

    The parameters are those of `walker`.
    """
    return _ant(_Settings(backend, steps, hidden, random_start, observations, lanes), BLOCKS)


def _ant(settings: _Settings, blocks: Sequence[bodies.Block]) -> Task:
    body, bounds = bodies.ant(settings.backend, blocks), (-bodies.ARENA, bodies.ARENA)
    return _task(body, settings, bounds, 0.0, ("Final x", "Final y"), blocks)


def _task(
    body: bodies.Body,
    settings: _Settings,
    bounds: tuple[float, float],
    offset: float,
    labels: tuple[str, str],
    blocks: Sequence[bodies.Block],
) -> Task:
    from nichekit_tasks.policy import Policy

    policy = Policy(tuple(settings.hidden), body.env.action_size)
    reset = jax.jit(body.env.reset)
    inputs = jax.eval_shape(reset, jax.random.key(0)).obs.size
    lanes = settings.lanes or (32 if jax.default_backend() == "cpu" else 256)

    def play(key: Array, genotypes: Tree, watch: Callable, times: np.ndarray) -> rollout.Episode:
        count = len(jax.tree.leaves(genotypes)[0])
        if settings.random_start:
            starts = jax.vmap(reset)(jax.random.split(key, count))
        else:
            start = jax.lax.optimization_barrier(reset(jax.random.key(0)))
            starts = jax.tree.map(lambda x: jax.lax.broadcast(x, [count]), start)
        return rollout.play(
            body, policy.apply, genotypes, starts, settings.steps, lanes, watch, jnp.asarray(times)
        )

    @jax.jit
    def evaluate(key: Array, genotypes: Tree) -> Evaluation:
        times = np.linspace(0, settings.steps, settings.observations + 1)[1:].astype(int)
        ended = play(key, genotypes, body.observe, times)
        descriptors = ended.behaviour / ended.steps[:, None] if body.averaged else ended.behaviour
        extras = {"observations": ended.record} if settings.observations else {}
        return Evaluation(ended.fitness, descriptors, extras)

    def draw(figure: Any, population: Population) -> None:
        from matplotlib.patches import Rectangle

        axes = figure.add_subplot(xlabel=labels[0], ylabel=labels[1])
        for x, y, half_x, half_y in blocks:
            axes.add_patch(Rectangle((x - half_x, y - half_y), 2 * half_x, 2 * half_y, color="0.8"))
        drawing.scatter(axes, population.descriptors, population.fitness, bounds)

    def replay(genotype: Tree, stem: Path) -> Path:
        from nichekit_tasks.locomotion import viewer

        times = np.arange(settings.steps + 1)
        film = jax.jit(functools.partial(play, watch=viewer.poses, times=times))
        ended = film(jax.random.key(0), jax.tree.map(lambda x: x[None], genotype))
        return viewer.write(body.env, np.asarray(ended.record)[0, : int(ended.steps[0]) + 1], stem)

    return Task(
        init=functools.partial(policy.sample, inputs=inputs),
        evaluate=evaluate,
        bounds=bounds,
        fitness_offset=offset,
        deterministic=not settings.random_start,
        draw=draw,
        replay=replay,
    )
