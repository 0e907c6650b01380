"""Brax's spring physics, worked out for its ant: the same equations in far fewer operations.

Under this backend each of the ant's links has unit mass and inertia, so forces can stay in the
world's frame. A leg's links are turned until x runs along the leg. Every lever and hinge is then
one of a link's own axes. Forces are held as what they add to a velocity in one substep.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from brax import actuator, base, com, kinematics, math
from jax import Array

from nichekit_tasks.locomotion.environments import Block, blocks_in

_TORSO, _THIGHS, _SHINS = np.array([0]), np.array([1, 3, 5, 7]), np.array([2, 4, 6, 8])
_PARTS = (_TORSO, _THIGHS, _SHINS)
_ORDER = np.argsort(np.concatenate(_PARTS))
_UP, _CONJUGATE = np.array([0, 0, 1], np.float32), np.array([1, -1, -1, -1], np.float32)


class _Links(NamedTuple):
    """Of the torso [1, ...], or of a part of every leg [4, ...]."""

    centre: Array
    rotation: Array
    velocity: Array
    spin: Array


class _Touch(NamedTuple):
    push: Array
    twist: Array
    happens: Array


class AntSprings:
    """Stands in for the `pipeline_step` of Brax's ant, alone or among blocks."""

    def __init__(self, env: Any) -> None:
        self._system, self._substeps = env.sys, env._n_frames
        self._own = own = jax.device_get(env.sys)
        self._dt, self._blocks = float(own.opt.timestep), blocks_in(env)
        hips, model = own.link.transform.pos[_THIGHS], own.mj_model
        self._east, self._north, self._hip = np.sign(hips[:, :1]), np.sign(hips[:, 1:2]), hips[0, 0]
        self._thigh, self._shin = np.linalg.norm(own.link.inertia.transform.pos[1:3], axis=1)
        self._foot, self._torso = (model.geom(f"{n}_geom").size[0] for n in ("left_foot", "torso"))
        self._knees = np.sign(np.cross(hips, own.dof.motion.ang[5 + _SHINS])[:, 2:])
        half = np.zeros(9)
        half[_THIGHS] = half[_SHINS] = np.arctan2(hips[:, 1], hips[:, 0]) / 2
        self._turns = np.stack([np.cos(half), 0 * half, 0 * half, np.sin(half)], 1).astype("f4")

    def __call__(self, state: Any, action: Array) -> Any:
        system, turn = self._system, jax.vmap(math.quat_mul)
        motors = self._dt * actuator.to_tau(system, action, state.q, state.qd)[5:]  # by link
        box = _nearest(self._blocks, state.x_i.pos[0]) if self._blocks else None
        links = _Links(
            state.x_i.pos, turn(state.x_i.rot, self._turns), state.xd_i.vel, state.xd_i.ang
        )
        parts = [jax.tree.map(lambda x, own=own: x[own], links) for own in _PARTS]
        parts = jax.lax.fori_loop(
            0, self._substeps, lambda _, now: self._substep(now, motors, box), parts
        )
        links = jax.tree.map(lambda *x: jnp.concatenate(x)[_ORDER], *parts)
        x_i = base.Transform(links.centre, turn(links.rotation, self._turns * _CONJUGATE))
        xd_i = base.Motion(links.spin, links.velocity)
        x, xd = com.to_world(system, x_i, xd_i)
        j, jd, a_p, a_c = kinematics.world_to_joint(system, x, xd)
        q, qd = self._coordinates(*parts)
        return state.replace(
            q=q, qd=qd, x=x, xd=xd, x_i=x_i, xd_i=xd_i, j=j, jd=jd, a_p=a_p, a_c=a_c
        )

    def _coordinates(self, torso: _Links, thighs: _Links, shins: _Links) -> tuple[Array, Array]:
        """Brax's q and qd."""
        hips = _dot(_axes(thighs.rotation)[2], thighs.spin - torso.spin)
        knees = self._knees * _dot(_axes(shins.rotation)[1], shins.spin - thighs.spin)
        spin = [_dot(axis, torso.spin) for axis in _axes(torso.rotation)]
        q = torso.centre, torso.rotation, jnp.hstack(self._angles(torso, thighs, shins))
        qd = torso.velocity, *spin, jnp.hstack([hips, knees])
        return jnp.hstack([x.ravel() for x in q]), jnp.hstack([x.ravel() for x in qd])

    def _angles(self, torso: _Links, thighs: _Links, shins: _Links) -> tuple[Array, Array]:
        """Of the hips and of the knees."""
        ahead, left, _ = _axes(torso.rotation)
        (along, across, above), down = _axes(thighs.rotation), _axes(shins.rotation)[0]
        forward = self._east * along - self._north * across
        return (
            jnp.arctan2(_dot(forward, left), _dot(forward, ahead)),
            jnp.arctan2(-self._knees * _dot(down, above), _dot(down, along)),
        )

    def _substep(self, parts: list[_Links], motors: Array, box: Any) -> list[_Links]:
        torso, thighs, shins = parts
        ahead, left, up = _axes(torso.rotation)
        along, across, above = _axes(thighs.rotation)
        down, knee, _ = _axes(shins.rotation)
        out = self._east * (ahead + self._east * self._north * left)  # to the hips
        thigh, shin = self._thigh, self._shin  # half of their lengths

        # Brax takes the velocity of the parent's anchor on the far side of the parent's origin.
        swing = jnp.cross(thighs.spin, along)
        hip_pull = self._pull(
            thighs.centre - torso.centre - thigh * along - self._hip * out,
            thighs.velocity
            - torso.velocity
            - thigh * swing
            + self._hip * jnp.cross(torso.spin, out),
        )
        knee_pull = self._pull(
            shins.centre - thighs.centre - shin * down - thigh * along,
            shins.velocity
            - thighs.velocity
            - shin * jnp.cross(shins.spin, down)
            + 3 * thigh * swing,
        )
        hips, knees = self._angles(torso, thighs, shins)
        hip_twist = self._twist(up, above, thighs.spin - torso.spin, hips, motors, _THIGHS, 1)
        knee_twist = self._twist(
            across, knee, shins.spin - thighs.spin, knees, motors, _SHINS, self._knees
        )

        on_torso = hip_twist + self._hip * jnp.cross(out, hip_pull)
        torso = self._pushed(torso, -hip_pull.sum(0), -on_torso.sum(0))
        on_thighs = hip_twist - knee_twist - thigh * jnp.cross(along, hip_pull + knee_pull)
        thighs = self._pushed(thighs, hip_pull - knee_pull, on_thighs)
        shins = self._pushed(shins, knee_pull, knee_twist - shin * jnp.cross(down, knee_pull))

        foot = shin * down
        place = shins.centre + foot
        touches = [self._touch(shins, _SHINS, foot, self._foot, place[:, 2:], _UP)]
        if box:
            touches.append(self._touch(shins, _SHINS, foot, self._foot, *_from_box(place, *box)))
            bump = self._touch(torso, _TORSO, 0, self._torso, *_from_box(torso.centre, *box))
            torso = _stopped(torso, [bump])
        return [self._moved(links) for links in (torso, thighs, _stopped(shins, touches))]

    def _pull(self, gap: Array, speed: Array) -> Array:
        """Of a joint's spring on the child."""
        link = self._own.link
        stiffness, damping = link.constraint_stiffness[1], link.constraint_vel_damping[1]
        return -self._dt * stiffness * gap - self._dt * damping * speed

    def _twist(
        self,
        axis: Array,
        childs: Array,
        spin: Array,
        angle: Array,
        motors: Array,
        links: np.ndarray,
        sense: Any,
    ) -> Array:
        """Of a hinge on the child: its motor and limits, and what aligns and damps it."""
        link, dt = self._own.link, self._dt
        low, high = (limit[5 + links, None] for limit in self._own.dof.limit)
        beyond = angle - jnp.where(angle < low, low, jnp.where(angle > high, high, angle))
        drive = motors[links, None] - dt * link.constraint_limit_stiffness[1] * beyond
        return (
            sense * drive * axis
            - dt * link.constraint_stiffness[1] * jnp.cross(axis, childs)
            - dt * link.constraint_ang_damping[1] * spin
        )

    def _pushed(self, links: _Links, push: Array, twist: Array) -> _Links:
        velocity = links.velocity + push + self._dt * self._own.gravity
        return links._replace(velocity=velocity, spin=links.spin + twist)

    def _touch(
        self, links: _Links, numbers: np.ndarray, at: Any, radius: float, gap: Array, normal: Any
    ) -> _Touch:
        """Of a surface on a sphere, whose centre is `gap` from it and `at` from the link's."""
        lever = at - (0.5 * gap + 0.5 * radius) * normal
        speed = links.velocity + jnp.cross(links.spin, lever)
        rising = _dot(speed, normal)
        # For a link's inverse inertia, Brax reads that entry of the torso's flattened matrix.
        turns = np.eye(3, dtype=bool).ravel()[numbers, None]

        def yielding(direction: Any) -> Array:
            arm = jnp.cross(lever, direction)
            return jnp.where(turns, 1 + _dot(arm, arm), 1)

        rate = self._own.baumgarte_erp / self._dt
        bounce = (rate * (radius - gap) - rising) / yielding(normal)
        happens = (gap < radius) & (rising < 0) & (bounce > 0)
        sliding = speed - rising * normal
        pace = jnp.sqrt(_dot(sliding, sliding))
        heading = sliding * (1 / (1e-6 + pace))
        drag = pace / yielding(heading)
        drag = jnp.where(happens & (pace > 1e-3), jnp.where(drag < bounce, drag, bounce), 0)
        push = jnp.where(happens, bounce, 0) * normal - drag * heading
        return _Touch(push, jnp.cross(lever, push), happens)

    def _moved(self, links: _Links) -> _Links:
        w, x, y, z = links.rotation.T
        a, b, c = (0.5 * self._dt * links.spin).T
        turned = [
            w - a * x - b * y - c * z,
            x + a * w + b * z - c * y,
            y + b * w + c * x - a * z,
            z + c * w + a * y - b * x,
        ]
        rotation = jnp.stack(turned, 1)
        return links._replace(
            centre=links.centre + self._dt * links.velocity,
            rotation=rotation * jax.lax.rsqrt(_dot(rotation, rotation)),
        )


def _dot(a: Any, b: Any) -> Array:
    return (a * b).sum(-1, keepdims=True)


def _axes(rotation: Array) -> list[Array]:
    """The link's x, y and z in the world."""
    w, x, y, z = rotation.T
    _, a, b, c = (rotation + rotation).T
    columns = [
        [1 - y * b - z * c, x * b + w * c, x * c - w * b],
        [x * b - w * c, 1 - x * a - z * c, y * c + w * a],
        [x * c + w * b, y * c - w * a, 1 - x * a - y * b],
    ]
    return [jnp.stack(column, 1) for column in columns]


def _stopped(links: _Links, touches: Sequence[_Touch]) -> _Links:
    """A link takes the mean of the touches that happen."""
    push, twist, _ = touches[0]
    if len(touches) == 2:
        share = jnp.where(touches[0].happens & touches[1].happens, 0.5, 1)
        push, twist = share * (push + touches[1].push), share * (twist + touches[1].twist)
    return links._replace(velocity=links.velocity + push, spin=links.spin + twist)


def _nearest(blocks: Sequence[Block], place: Array) -> tuple[Array, Array]:
    """A block's centre and half-size. They lie too far apart for the ant to reach two in a step."""
    boxes = np.array([[(x, y, 0.5), (wide, deep, 1)] for x, y, wide, deep in blocks], np.float32)
    box = jnp.asarray(boxes)[(abs(place - boxes[:, 0]) - boxes[:, 1]).max(1).argmin()]
    return box[0], box[1]


def _from_box(points: Array, centre: Array, half: Array) -> tuple[Array, Array]:
    """The distance from the box's surface, negative inside, and the way out."""
    offset = points - centre
    x, y, z = (beyond := abs(offset) - half).T
    side = jnp.where(x > y, x, y)
    most = jnp.where(side > z, side, z)[:, None]
    outward = jnp.where(most > 0, jnp.where(beyond > 0, beyond, 0), beyond == most)
    length = jnp.sqrt(_dot(outward, outward))
    return jnp.where(most > 0, length, most), jnp.where(offset < 0, -outward, outward) * (
        1 / length
    )
