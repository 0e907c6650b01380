"""Defines the task `maze`, which runs on our simulator (`fused.py`) or on Kheperax itself."""

import functools
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from nichekit import Evaluation, Population, Task, plots, require
from nichekit.kit import Tree
from nichekit_tasks.mazes import fused, kheperax_adapter, robot
from nichekit_tasks.recorded_arguments import records_arguments

# The threshold of Threshold-Elites by number of points: the paper's, and ours for one point.
_THRESHOLDS = {1: 0.025, 2: 0.01, 5: 0.1, 10: 0.5, 40: 0.5, 50: 1.0, 100: 1.0, 1000: 3.0}
_DRAWING_BATCH = 256
_SCENE_FRAMES = 64


@records_arguments
def maze(
    points: int = 1,
    steps: int = 250,
    layout: str = "standard",
    engine: str = "fused",
    hidden: Sequence[int] = (8,),
    observations: int = 0,
) -> Task:
    """The Kheperax maze. The descriptor is the robot's trajectory; fitness is minus its energy.

    Args:
        points: How many evenly spaced positions make the descriptor. With 1, the descriptor is the
            last position.
        steps: The episode's length.
        layout: `"standard"`, `"pointmaze"` or `"snake"`.
        engine: `"fused"` is nichekit's simulator. `"kheperax"` runs the package itself, and is the
            reference.
        hidden: The sizes of the policy's hidden layers.
        observations: How many evenly spaced positions to return for an encoder.
    """
    from nichekit_tasks.policy import Policy

    require.integer("points", points)
    require.count("steps", steps, least=1)
    require.choice("layout", layout, kheperax_adapter.layouts())
    require.choice("engine", engine, ("fused", "kheperax"))
    require.layers("hidden", hidden)
    require.integer("observations", observations, least=0)
    require.memory(
        2**10 * (points + observations), "Even a hundred trajectories of that many points"
    )
    walls, policy = kheperax_adapter.walls(layout), Policy(tuple(hidden), robot.WHEELS)
    reference = kheperax_adapter.simulator(layout, steps, hidden) if engine == "kheperax" else None

    sample = functools.partial(policy.sample, inputs=robot.SENSORS)

    def layers_of(genotypes: Tree) -> fused.Layers:
        dense = [genotypes["params"][f"Dense_{depth}"] for depth in range(len(hidden) + 1)]
        layers = [(jnp.moveaxis(layer["kernel"], 0, -1), layer["bias"].T) for layer in dense]
        return jax.tree.map(jnp.float32, layers)

    simulator = fused.Simulator(walls, steps, lambda: layers_of(sample(jax.random.key(0), 16)))

    @jax.jit
    def simulate(genotypes: Tree) -> tuple[Array, Array]:
        """Returns the fitness [B] and the position before each step [steps, 2, B]."""
        return reference(genotypes) if reference else simulator(layers_of(genotypes))

    @jax.jit
    def evaluate(key: Array, genotypes: Tree) -> Evaluation:
        fitness, positions = simulate(genotypes)
        extras = (
            {"observations": _sample_positions(positions, observations)} if observations else {}
        )
        return Evaluation(
            fitness, _sample_positions(positions, points).reshape(len(fitness), -1), extras
        )

    def trajectories(genotypes: Tree) -> np.ndarray:
        """Returns each genotype's positions [n, steps, 2].

        It simulates batches of the default size, whose code a run has usually traced already.
        """
        count = len(jax.tree.leaves(genotypes)[0])
        rows = (
            np.arange(-(-count // _DRAWING_BATCH) * _DRAWING_BATCH).reshape(-1, _DRAWING_BATCH)
            % count
        )
        parts = [
            simulate(jax.tree.map(lambda x, batch=batch: x[batch], genotypes))[1] for batch in rows
        ]
        return np.concatenate(parts, 2)[..., :count].transpose(2, 0, 1)

    def draw(figure: Any, population: Population) -> None:
        from nichekit_tasks.mazes import pictures

        pictures.draw(figure, population, walls, trajectories)

    def scene(population: Population) -> plots.Scene:
        times = np.unique(np.linspace(0, steps - 1, _SCENE_FRAMES).astype(int))
        return plots.Scene(
            trajectories(population.genotypes)[:, times], walls=walls.reshape(-1, 2, 2)
        )

    def replay(genotype: Tree, stem: str | Path) -> Path:
        from nichekit_tasks.mazes import pictures

        path = trajectories(jax.tree.map(lambda x: x[None], genotype))[0]
        return pictures.animate(path, walls, Path(stem).expanduser())

    most_energy = max(0.5, steps * robot.WHEELS * robot.ACTION_SCALE**2)
    nearest_count = min(_THRESHOLDS, key=lambda count: abs(math.log(count / points)))
    return Task(
        init=sample,
        evaluate=evaluate,
        bounds=(0.0, 1.0),
        fitness_offset=most_energy,
        deterministic=True,
        hints={
            "threshold": _THRESHOLDS[nearest_count],
            "fitness_range": (-most_energy, 0.0),
            "descriptor_labels": _labels(points),
            "descriptor_walls": walls.reshape(-1, 2, 2),
            "stable_rounding": engine == "fused"
            and max(hidden, default=0) <= fused.MOST_UNROLLED_INPUTS,
        },
        draw=draw,
        replay=replay,
        scene=scene,
    )


def _sample_positions(positions: Array, count: int) -> Array:
    """Picks `count` evenly spaced positions [B, count, 2] out of `positions` [steps, 2, B]."""
    last = len(positions) - 1
    times = np.floor(np.linspace(0, last, count)).astype(int) if count > 1 else np.array([last])
    return positions[times].transpose(2, 0, 1)


def _labels(points: int) -> list[str]:
    earlier = [f"{axis} at point {number}" for number in range(1, points) for axis in "xy"]
    return [*earlier, "Final x", "Final y"]
