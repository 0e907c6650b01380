"""The robots in Brax: their scenes, what they observe, what they earn, and what describes them."""

import contextlib
import io
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from importlib import resources
from typing import Any
from xml.etree import ElementTree

import jax.numpy as jnp
from jax import Array

ARENA = 30.0
# Brax's own reward for staying upright, and the constant that keeps every reward non-negative.
ANT_LIVING_REWARD = 1.0 + 3.03
Block = tuple[float, float, float, float]  # centre x, centre y, half-size x, half-size y


@dataclass(frozen=True)
class Body:
    """A Brax environment, and functions of its state.

    The descriptor is the episode's mean of `behaviour` [2] if `averaged`, else its last value.
    """

    env: Any
    observe: Callable[[Any], Array]
    reward: Callable[[Any], Array]
    behaviour: Callable[[Any], Array]
    averaged: bool


@contextlib.contextmanager
def quietly() -> Iterator[None]:
    """Hides Brax's notices about optional packages and its own upkeep."""
    with (
        contextlib.redirect_stdout(io.StringIO()),
        contextlib.redirect_stderr(io.StringIO()),
        warnings.catch_warnings(action="ignore"),
    ):
        yield


def walker(backend: str) -> Body:
    with quietly():
        from brax import contact
        from brax.envs.walker2d import Walker2d

        env = Walker2d(backend=backend)
    feet = jnp.array([env.sys.mj_model.geom(name).id for name in ("foot_geom", "foot_left_geom")])

    def feet_down(state: Any) -> Array:
        found = contact.get(env.sys, state.pipeline_state.x)
        on_foot = (found.geom[:, :, None] == feet).any(1)  # [contacts, feet]
        return (on_foot & (found.dist[:, None] <= 0)).any(0).astype(float)

    return Body(
        env=env,
        observe=lambda state: state.obs,
        reward=lambda state: state.metrics["reward_forward"] + state.metrics["reward_ctrl"],
        behaviour=feet_down,
        averaged=True,
    )


def ant(backend: str, blocks: Sequence[Block]) -> Body:
    with quietly():
        from brax.envs.ant import Ant
        from brax.io import mjcf

        env = Ant(backend=backend, exclude_current_positions_from_observation=False)
        if blocks:  # the environment has tuned the solver and the motors to the backend
            env.sys = mjcf.loads(_scene(blocks)).replace(opt=env.sys.opt, actuator=env.sys.actuator)
    return Body(
        env=env,
        observe=lambda state: state.obs.at[:2].divide(ARENA),
        reward=lambda state: ANT_LIVING_REWARD + state.metrics["reward_ctrl"],
        behaviour=lambda state: jnp.clip(state.pipeline_state.x.pos[0, :2], -ARENA, ARENA),
        averaged=False,
    )


def _scene(blocks: Sequence[Block]) -> str:
    """Brax's ant among boxes that are fixed to the world."""
    scene = ElementTree.fromstring((resources.files("brax") / "envs/assets/ant.xml").read_text())
    # The feet collide on bit 1, with the floor and the blocks. Bit 2 adds the torso to the blocks.
    scene.findall(".//geom[@name='torso_geom']")[0].set("contype", "2")
    for number, (x, y, half_x, half_y) in enumerate(blocks):
        ElementTree.SubElement(
            scene.findall("worldbody")[0],
            "geom",
            name=f"block_{number}",
            type="box",
            pos=f"{x} {y} 0.5",
            size=f"{half_x} {half_y} 1",
            conaffinity="3",
            rgba="0.35 0.45 0.6 1",
        )
    return ElementTree.tostring(scene, encoding="unicode")
