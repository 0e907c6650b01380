"""Simulates the Kheperax maze in a few fused array operations per step.

The batch is the last axis throughout, and walls are constants. A pose [4, B] holds x, y, and the
heading as (cos, sin), so a step needs no library trigonometry and no reduction.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from nichekit_tasks import simd
from nichekit_tasks.mazes import robot

Layers = Sequence[tuple[Array, Array]]  # (kernel [in, out, B], bias [out, B]) for each layer

# Past this many inputs, a layer written as a sum of slices takes too long to compile.
MOST_UNROLLED_INPUTS = 32


class Journey(NamedTuple):
    """How the robots' episodes went."""

    pose: Array  # [4, B], at the end
    energy: Array  # [B], spent while moving. Its sign bit marks a stuck robot, which saves a kernel
    positions: Array  # [steps, 2, B], before each step


class Simulator:
    """Simulates `steps` steps among the `walls` [W, 4]. On an NVIDIA GPU, those are one kernel.

    `example` returns some policies, on which that kernel is checked.
    """

    def __init__(self, walls: np.ndarray, steps: int, example: Callable[[], Layers]) -> None:
        self._walls, self._steps = walls, steps

        def the_maze(layers: Layers) -> Journey:
            journey = self._drive_in_a_scan(jax.tree.map(lambda x: x[..., None], layers))
            return jax.tree.map(lambda x: x[..., 0], journey)

        the_maze.__name__ = "the maze"
        self._kernel = simd.vmap(
            the_maze,
            fallback=lambda layers: _batch_first(self._drive_in_a_scan(_batch_last(layers))),
            example=lambda: [_batch_first(example())],
        )

    def __call__(self, layers: Layers) -> tuple[Array, Array]:
        """Returns the fitness [B] and the position before each step [steps, 2, B]."""
        ways = {"cpu": self._drive_on_a_cpu, "default": self._drive_in_a_scan}
        if not jax.config.values["jax_enable_x64"]:
            ways["cuda"] = lambda layers: _batch_last(self._kernel(_batch_first(layers)))
        journey = jax.lax.platform_dependent(layers, **ways)
        return _fitness(layers, self._walls, journey), journey.positions

    def _drive_in_a_scan(self, layers: Layers) -> Journey:
        def advance(carry: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
            return self._step(layers, *carry), carry[0][:2]

        (pose, energy), positions = jax.lax.scan(advance, _start(layers), length=self._steps)
        return Journey(pose, energy, positions)

    def _drive_on_a_cpu(self, layers: Layers) -> Journey:
        # If a loop has over eight kernels, XLA spreads them over threads, which here costs more
        # than the kernels themselves. To save one, the step counter goes through a remainder,
        # without which it would be copied.
        def advance(carry: tuple[Array, Journey]) -> tuple[Array, Journey]:
            step, (pose, energy, positions) = carry
            step = jax.lax.rem(step + 1, np.int32(self._steps + 1))
            positions = jax.lax.dynamic_update_index_in_dim(positions, pose[:2], step, 0)
            return step, Journey(*self._step(layers, pose, energy), positions)

        pose, energy = _start(layers)
        first = Journey(pose, energy, jnp.zeros((self._steps, *pose[:2].shape), jnp.float32))
        return jax.lax.while_loop(
            lambda carry: carry[0] < self._steps - 1, advance, (jnp.int32(-1), first)
        )[1]

    @functools.cached_property
    def _step(self) -> Callable[[Layers, Array, Array], tuple[Array, Array]]:
        """One step, as a function that is traced once for all the loops."""
        return jax.jit(functools.partial(_step, self._walls), inline=True)


def _batch_first(tree: Any) -> Any:
    return jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), tree)


def _batch_last(tree: Any) -> Any:
    return jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1), tree)


def _start(layers: Layers) -> tuple[Array, Array]:
    """Returns the pose [4, B] and the energy [B] before the first step."""
    x, y, heading = robot.START
    pose = jnp.array([x, y, math.cos(heading), math.sin(heading)], jnp.float32)
    energy = jnp.zeros(layers[0][1].shape[-1], jnp.float32)
    return pose[:, None] + energy, energy


def _step(walls: np.ndarray, layers: Layers, pose: Array, energy: Array) -> tuple[Array, Array]:
    """Returns the pose and the energy after one more step.

    A robot that touches a wall never moves again, and only such a robot feels its bumpers. So a
    step ignores the bumpers, and `_fitness` pays for the steps spent stuck.
    """
    wheels = _wheel_speeds(layers, [*_laser_distances(pose, walls), *_released_bumpers(pose)])
    energy = jnp.where(_touches_wall(pose, walls), -jnp.abs(energy), energy + _energy_cost(wheels))
    return jnp.where(jnp.signbit(energy), pose, _move(pose, wheels)), energy


def _released_bumpers(pose: Array) -> list[Array]:
    return [jnp.full(pose.shape[1], -1.0, jnp.float32)] * 2


def _fitness(layers: Layers, walls: np.ndarray, journey: Journey) -> Array:
    pose, energy, positions = journey
    stuck_steps = ((positions[:, 0] == pose[0]) & (positions[:, 1] == pose[1])).sum(0)
    lasers = _laser_distances(pose, walls)
    # The bumpers report a step late.
    first_cost = _energy_cost(_wheel_speeds(layers, [*lasers, *_released_bumpers(pose)]))
    later_cost = _energy_cost(_wheel_speeds(layers, [*lasers, *_bumper_readings(pose, walls)]))
    stuck_energy = jnp.where(jnp.signbit(energy), first_cost + (stuck_steps - 1) * later_cost, 0)
    return -(jnp.abs(energy) + stuck_energy)


def _energy_cost(wheels: Array) -> Array:
    return wheels[0] ** 2 + wheels[1] ** 2


def _wheel_speeds(layers: Layers, observation: list[Array]) -> Array:
    """Runs the policies on the observation, and returns the two wheel speeds [2, B]."""
    values: Sequence[Array] | Array = observation
    for depth, (kernel, bias) in enumerate(layers):
        if len(kernel) <= MOST_UNROLLED_INPUTS:
            total = sum((kernel[i] * values[i] for i in range(len(kernel))), bias)
        else:
            total = bias + (kernel * jnp.asarray(values)[:, None]).sum(0)
        values = jnp.tanh(total) if depth == len(layers) - 1 else jnp.maximum(total, 0.0)
    return robot.ACTION_SCALE * jnp.asarray(values)


def _laser_distances(pose: Array, walls: np.ndarray) -> Array:
    """Returns the distance [3, B] along each laser to the first wall, or -1 if out of range."""
    x, y, cos, sin = pose
    angles = np.array(robot.LASER_ANGLES, np.float32)[:, None]
    ray_x = cos * np.cos(angles) - sin * np.sin(angles)
    ray_y = sin * np.cos(angles) + cos * np.sin(angles)
    origin = ray_x * y - ray_y * x
    closeness = jnp.zeros_like(ray_x)  # 1 / distance, so a wall behind the robot is negative
    # All walls in one array: XLA would make a kernel of each wall's own division.
    ax, ay, bx, by = walls.T[..., None]
    inverse_areas = 1 / ((ax - x) * (by - ay) - (ay - y) * (bx - ax))
    for (ax, ay, bx, by), inverse_area in zip(walls.tolist(), inverse_areas, strict=True):
        side_a = ray_x * ay - ray_y * ax - origin
        side_b = ray_x * by - ray_y * bx - origin
        hit = jnp.where(side_a * side_b < 0, (side_b - side_a) * inverse_area, 0.0)
        closeness = jnp.where(hit > closeness, hit, closeness)
    return jnp.where(closeness >= 1 / robot.LASER_RANGE, 1 / closeness, -1.0)


def _vector_to_wall(pose: Array, wall: Sequence[float] | Array) -> tuple[Array, Array]:
    """Returns the x and y of the vector from each robot to the nearest point of a wall."""
    ax, ay, bx, by = wall
    ex, ey, px, py = bx - ax, by - ay, pose[0] - ax, pose[1] - ay
    scale = 1 / (ex**2 + ey**2)
    along = px * (ex * scale) + py * (ey * scale)
    along = jnp.where(along > 0, along, 0.0)  # jnp.clip pays for NaN checks
    along = jnp.where(along < 1, along, 1.0)
    return along * ex - px, along * ey - py


def _touches_wall(pose: Array, walls: np.ndarray) -> Array:
    gaps = (_vector_to_wall(pose, wall) for wall in walls.tolist())
    return functools.reduce(jnp.logical_or, (x**2 + y**2 <= robot.RADIUS**2 for x, y in gaps))


def _bumper_readings(pose: Array, walls: np.ndarray) -> list[Array]:
    """Returns the two bumpers' readings, each [B]: 1 if it is pressed, and -1 if not."""
    x, y = _vector_to_wall(pose, jnp.asarray(walls.T[..., None]))
    pressed = (x**2 + y**2 < robot.RADIUS**2) & (x * pose[2] + y * pose[3] > 0)
    side = pose[2] * y - pose[3] * x
    return [jnp.where((pressed & half).any(0), 1.0, -1.0) for half in (side <= 0, side >= 0)]


def _move(pose: Array, wheels: Array) -> Array:
    """Returns the pose [4, B] after the robot has driven along one arc."""
    cos, sin = pose[2:]
    turn = (wheels[1] - wheels[0]) * (1 / robot.WHEEL_BASE)
    arc = (wheels[0] + wheels[1]) * 0.5
    ahead = _series(turn**2, 1)  # sin(turn) / turn
    left = turn * _series(turn**2, 2)  # (1 - cos(turn)) / turn
    # Position and heading change alike: by a mix of the heading and its left normal.
    is_position = np.array([True, True, False, False])[:, None]
    is_x = np.array([True, False, True, False])[:, None]
    along = jnp.where(is_position, arc * ahead, 0.5 * (1 - cos**2 - sin**2) - turn * left)
    across = jnp.where(is_position, arc * left, turn * ahead)
    return pose + along * jnp.where(is_x, cos, sin) + across * jnp.where(is_x, -sin, cos)


def _series(square: Array, first: int) -> Array:
    """Sums (-square)^n / (2n + first)! over n, to float32 precision for any turn of one step."""
    total = jnp.zeros_like(square)
    for n in reversed(range(7)):
        total = 1 / math.factorial(2 * n + first) - square * total
    return total
