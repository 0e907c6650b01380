"""Computes Brax's spring physics for its ant, by the same equations in far fewer operations.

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
    """The state of the torso [1, ...], of the four thighs or of the four shins [4, ...]."""

    centre: Array
    rotation: Array
    velocity: Array
    spin: Array


class _Contact(NamedTuple):
    """What a contact adds to a link's velocity and to its spin, and whether it happens."""

    force: Array
    torque: Array
    happens: Array


class AntSprings:
    """Stands in for the `pipeline_step` of Brax's ant, alone or among blocks."""

    def __init__(self, env: Any) -> None:
        self._system, self._substeps = env.sys, env._n_frames
        self._host_system = host_system = jax.device_get(env.sys)
        self._dt, self._blocks = float(host_system.opt.timestep), blocks_in(env)
        hips, model = host_system.link.transform.pos[_THIGHS], host_system.mj_model
        self._east, self._north, self._hip = np.sign(hips[:, :1]), np.sign(hips[:, 1:2]), hips[0, 0]
        self._thigh, self._shin = np.linalg.norm(
            host_system.link.inertia.transform.pos[1:3], axis=1
        )
        self._foot, self._torso = (model.geom(f"{n}_geom").size[0] for n in ("left_foot", "torso"))
        self._knees = np.sign(np.cross(hips, host_system.dof.motion.ang[5 + _SHINS])[:, 2:])
        half_angles = np.zeros(9)
        half_angles[_THIGHS] = half_angles[_SHINS] = np.arctan2(hips[:, 1], hips[:, 0]) / 2
        self._turns = np.stack(
            [np.cos(half_angles), 0 * half_angles, 0 * half_angles, np.sin(half_angles)], 1
        ).astype("f4")

    def __call__(self, state: Any, action: Array) -> Any:
        system, turn = self._system, jax.vmap(math.quat_mul)
        motors = self._dt * actuator.to_tau(system, action, state.q, state.qd)[5:]  # by link
        box = _nearest_block(self._blocks, state.x_i.pos[0]) if self._blocks else None
        links = _Links(
            state.x_i.pos, turn(state.x_i.rot, self._turns), state.xd_i.vel, state.xd_i.ang
        )
        parts = [jax.tree.map(lambda x, rows=rows: x[rows], links) for rows in _PARTS]
        parts = jax.lax.fori_loop(
            0, self._substeps, lambda _, current: self._substep(current, motors, box), parts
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
        """Returns Brax's joint positions `q` and joint velocities `qd`."""
        hips = _dot(_axes(thighs.rotation)[2], thighs.spin - torso.spin)
        knees = self._knees * _dot(_axes(shins.rotation)[1], shins.spin - thighs.spin)
        spin = [_dot(axis, torso.spin) for axis in _axes(torso.rotation)]
        q = torso.centre, torso.rotation, jnp.hstack(self._joint_angles(torso, thighs, shins))
        qd = torso.velocity, *spin, jnp.hstack([hips, knees])
        return jnp.hstack([x.ravel() for x in q]), jnp.hstack([x.ravel() for x in qd])

    def _joint_angles(self, torso: _Links, thighs: _Links, shins: _Links) -> tuple[Array, Array]:
        """Returns the angles of the hips [4, 1] and of the knees [4, 1]."""
        ahead, left, _ = _axes(torso.rotation)
        (along, across, above), down = _axes(thighs.rotation), _axes(shins.rotation)[0]
        forward = self._east * along - self._north * across
        return (
            jnp.arctan2(_dot(forward, left), _dot(forward, ahead)),
            jnp.arctan2(-self._knees * _dot(down, above), _dot(down, along)),
        )

    def _substep(self, parts: list[_Links], motors: Array, box: Any) -> list[_Links]:
        """Advances the torso, thighs and shins by one substep: joints, then contacts, then motion.

        `box` is the centre and half-size of the nearest block, or None if there are no blocks.
        """
        torso, thighs, shins = parts
        ahead, left, up = _axes(torso.rotation)
        along, across, above = _axes(thighs.rotation)
        down, knee, _ = _axes(shins.rotation)
        out = self._east * (ahead + self._east * self._north * left)  # to the hips
        thigh, shin = self._thigh, self._shin  # half of their lengths

        # Brax takes the velocity of the parent's anchor on the far side of the parent's origin.
        swing = jnp.cross(thighs.spin, along)
        hip_force = self._joint_force(
            thighs.centre - torso.centre - thigh * along - self._hip * out,
            thighs.velocity
            - torso.velocity
            - thigh * swing
            + self._hip * jnp.cross(torso.spin, out),
        )
        knee_force = self._joint_force(
            shins.centre - thighs.centre - shin * down - thigh * along,
            shins.velocity
            - thighs.velocity
            - shin * jnp.cross(shins.spin, down)
            + 3 * thigh * swing,
        )
        hips, knees = self._joint_angles(torso, thighs, shins)
        hip_torque = self._hinge_torque(
            up, above, thighs.spin - torso.spin, hips, motors, _THIGHS, 1
        )
        knee_torque = self._hinge_torque(
            across, knee, shins.spin - thighs.spin, knees, motors, _SHINS, self._knees
        )

        on_torso = hip_torque + self._hip * jnp.cross(out, hip_force)
        torso = self._accelerate(torso, -hip_force.sum(0), -on_torso.sum(0))
        on_thighs = hip_torque - knee_torque - thigh * jnp.cross(along, hip_force + knee_force)
        thighs = self._accelerate(thighs, hip_force - knee_force, on_thighs)
        shins = self._accelerate(
            shins, knee_force, knee_torque - shin * jnp.cross(down, knee_force)
        )

        foot = shin * down
        foot_position = shins.centre + foot
        foot_contacts = [self._contact(shins, _SHINS, foot, self._foot, foot_position[:, 2:], _UP)]
        if box:
            foot_contacts.append(
                self._contact(
                    shins, _SHINS, foot, self._foot, *_distance_from_box(foot_position, *box)
                )
            )
            torso_contact = self._contact(
                torso, _TORSO, 0, self._torso, *_distance_from_box(torso.centre, *box)
            )
            torso = _apply_contacts(torso, [torso_contact])
        return [
            self._integrate(links)
            for links in (torso, thighs, _apply_contacts(shins, foot_contacts))
        ]

    def _joint_force(self, gap: Array, speed: Array) -> Array:
        """Returns the force of a joint's damped spring on the child link."""
        link = self._host_system.link
        stiffness, damping = link.constraint_stiffness[1], link.constraint_vel_damping[1]
        return -self._dt * stiffness * gap - self._dt * damping * speed

    def _hinge_torque(
        self,
        axis: Array,
        child_axis: Array,
        spin: Array,
        angle: Array,
        motors: Array,
        links: np.ndarray,
        sign: Any,
    ) -> Array:
        """Returns a hinge's torque on the child link: motor, limits, alignment and damping."""
        link, dt = self._host_system.link, self._dt
        low, high = (limit[5 + links, None] for limit in self._host_system.dof.limit)
        beyond = angle - jnp.where(angle < low, low, jnp.where(angle > high, high, angle))
        drive = motors[links, None] - dt * link.constraint_limit_stiffness[1] * beyond
        return (
            sign * drive * axis
            - dt * link.constraint_stiffness[1] * jnp.cross(axis, child_axis)
            - dt * link.constraint_ang_damping[1] * spin
        )

    def _accelerate(self, links: _Links, force: Array, torque: Array) -> _Links:
        """Adds a force and gravity to the links' velocity, and a torque to their spin."""
        velocity = links.velocity + force + self._dt * self._host_system.gravity
        return links._replace(velocity=velocity, spin=links.spin + torque)

    def _contact(
        self,
        links: _Links,
        link_indices: np.ndarray,
        offset: Any,
        radius: float,
        gap: Array,
        normal: Any,
    ) -> _Contact:
        """Returns the contact between a surface and a sphere that is fixed to each link.

        The sphere's centre is at the distance `gap` from the surface, and at `offset` from the
        link's centre.
        """
        lever = offset - (0.5 * gap + 0.5 * radius) * normal
        speed = links.velocity + jnp.cross(links.spin, lever)
        rising = _dot(speed, normal)
        # For a link's inverse inertia, Brax reads that entry of the torso's flattened matrix.
        can_turn = np.eye(3, dtype=bool).ravel()[link_indices, None]

        def inverse_mass(direction: Any) -> Array:
            arm = jnp.cross(lever, direction)
            return jnp.where(can_turn, 1 + _dot(arm, arm), 1)

        rate = self._host_system.baumgarte_erp / self._dt
        bounce = (rate * (radius - gap) - rising) / inverse_mass(normal)
        happens = (gap < radius) & (rising < 0) & (bounce > 0)
        sliding = speed - rising * normal
        sliding_speed = jnp.sqrt(_dot(sliding, sliding))
        heading = sliding * (1 / (1e-6 + sliding_speed))
        drag = sliding_speed / inverse_mass(heading)
        drag = jnp.where(
            happens & (sliding_speed > 1e-3), jnp.where(drag < bounce, drag, bounce), 0
        )
        force = jnp.where(happens, bounce, 0) * normal - drag * heading
        return _Contact(force, jnp.cross(lever, force), happens)

    def _integrate(self, links: _Links) -> _Links:
        """Moves and turns the links by their velocity and spin, for one substep."""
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
    """Returns each link's x, y and z axes in the world's frame."""
    w, x, y, z = rotation.T
    _, a, b, c = (rotation + rotation).T
    columns = [
        [1 - y * b - z * c, x * b + w * c, x * c - w * b],
        [x * b - w * c, 1 - x * a - z * c, y * c + w * a],
        [x * c + w * b, y * c - w * a, 1 - x * a - y * b],
    ]
    return [jnp.stack(column, 1) for column in columns]


def _apply_contacts(links: _Links, contacts: Sequence[_Contact]) -> _Links:
    """Gives each link the mean force and torque of those of its one or two contacts that happen."""
    force, torque, _ = contacts[0]
    if len(contacts) == 2:
        share = jnp.where(contacts[0].happens & contacts[1].happens, 0.5, 1)
        force, torque = share * (force + contacts[1].force), share * (torque + contacts[1].torque)
    return links._replace(velocity=links.velocity + force, spin=links.spin + torque)


def _nearest_block(blocks: Sequence[Block], position: Array) -> tuple[Array, Array]:
    """Returns the centre and half-size of the block nearest to `position`.

    The blocks lie too far apart for the ant to reach two in one step.
    """
    boxes = np.array([[(x, y, 0.5), (wide, deep, 1)] for x, y, wide, deep in blocks], np.float32)
    box = jnp.asarray(boxes)[(abs(position - boxes[:, 0]) - boxes[:, 1]).max(1).argmin()]
    return box[0], box[1]


def _distance_from_box(points: Array, centre: Array, half: Array) -> tuple[Array, Array]:
    """Returns each point's distance from the box's surface, negative inside, and the normal."""
    offset = points - centre
    x, y, z = (beyond := abs(offset) - half).T
    side = jnp.where(x > y, x, y)
    most = jnp.where(side > z, side, z)[:, None]
    outward = jnp.where(most > 0, jnp.where(beyond > 0, beyond, 0), beyond == most)
    length = jnp.sqrt(_dot(outward, outward))
    return jnp.where(most > 0, length, most), jnp.where(offset < 0, -outward, outward) * (
        1 / length
    )
