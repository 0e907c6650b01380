"""Simulates the Kheperax maze in a few fused array operations per step.

The batch is the last axis throughout, and walls are constants. A pose [4, B] holds x, y, and the
heading as (cos, sin), so a step needs no library trigonometry and no reduction.
"""

import functools
import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from nichekit_tasks.mazes import robot

Layers = Sequence[tuple[Array, Array]]  # (kernel [in, out, B], bias [out, B]) for each layer

# Past this many inputs, a layer written as a sum of slices takes too long to compile.
MOST_UNROLLED_INPUTS = 32


def simulate(layers: Layers, walls: np.ndarray, steps: int) -> tuple[Array, Array]:
    """Returns the fitness [B] and the position before each step [steps, 2, B].

    `walls` is [W, 4].
    """
    batch = layers[0][1].shape[-1]
    released_bumpers = [jnp.full(batch, -1.0, jnp.float32)] * 2

    # A robot that touches a wall never moves again, and only such a robot feels its bumpers.
    # So the loop ignores the bumpers, and the steps spent stuck are paid for after it.
    #
    # If a loop has over eight kernels, XLA spreads them over threads, which here costs more than
    # the kernels themselves. To save kernels, the energy's sign bit marks a stuck robot, and the
    # step counter goes through a remainder, without which it would be copied.
    @jax.jit(inline=True)  # traced once for both loops
    def advance(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        step, pose, energy, positions = carry
        wheels = _wheel_speeds(layers, [*_laser_distances(pose, walls), *released_bumpers])
        energy = jnp.where(
            _touches_wall(pose, walls), -jnp.abs(energy), energy + _energy_cost(wheels)
        )
        step = jax.lax.rem(step + 1, np.int32(steps + 1))
        positions = jax.lax.dynamic_update_index_in_dim(positions, pose[:2], step, 0)
        return step, jnp.where(jnp.signbit(energy), pose, _move(pose, wheels)), energy, positions

    x, y, heading = robot.START
    start = jnp.array([x, y, math.cos(heading), math.sin(heading)], jnp.float32)
    zeros = jnp.zeros((steps, 2, batch), jnp.float32)
    carry: tuple[Array, ...] = (jnp.int32(-1), start[:, None] + zeros[0, 0], zeros[0, 0], zeros)
    _, pose, energy, positions = jax.lax.platform_dependent(
        cpu=lambda: jax.lax.while_loop(lambda c: c[0] < steps - 1, advance, carry),
        # That remainder hides the trip count, and a GPU would ask the host after every step.
        default=lambda: jax.lax.fori_loop(0, steps, lambda _, c: advance(c), carry),
    )
    stuck_steps = ((positions[:, 0] == pose[0]) & (positions[:, 1] == pose[1])).sum(0)
    lasers = _laser_distances(pose, walls)
    first_cost = _energy_cost(
        _wheel_speeds(layers, [*lasers, *released_bumpers])
    )  # the bumpers report a step late
    later_cost = _energy_cost(_wheel_speeds(layers, [*lasers, *_bumper_readings(pose, walls)]))
    stuck_energy = jnp.where(jnp.signbit(energy), first_cost + (stuck_steps - 1) * later_cost, 0)
    return -(jnp.abs(energy) + stuck_energy), positions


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
