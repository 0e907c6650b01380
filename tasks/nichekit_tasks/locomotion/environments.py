"""Loads Brax's environments by name, prepares a user's own, and puts blocks around the ant."""

import contextlib
import io
import math
import warnings
from collections.abc import Iterator, Sequence
from importlib import resources
from typing import Any
from xml.etree import ElementTree

from nichekit import require
from nichekit.require import SettingError

BACKENDS = ("spring", "positional", "generalized", "mjx")
Block = tuple[float, float, float, float]  # centre x, centre y, half-size x, half-size y


@contextlib.contextmanager
def without_mujocos_log() -> Iterator[None]:
    """Drops MuJoCo's warnings, which it would write to a file in the working directory."""
    import mujoco

    handler = mujoco.get_mju_user_warning()
    mujoco.set_mju_user_warning(lambda message: None)
    try:
        yield
    finally:
        mujoco.set_mju_user_warning(handler)


@contextlib.contextmanager
def quietly() -> Iterator[None]:
    """Hides Brax's and MuJoCo's notices about optional packages and their own upkeep."""
    with (
        without_mujocos_log(),
        contextlib.redirect_stdout(io.StringIO()),
        contextlib.redirect_stderr(io.StringIO()),
        warnings.catch_warnings(action="ignore"),
    ):
        yield


def load(name: str, backend: str, **settings: Any) -> Any:
    """Loads the Brax environment of this name. `settings` go to its constructor."""
    require.choice("backend", backend, BACKENDS)
    with quietly():
        from brax import envs

        if known := getattr(envs, "_envs", None):  # Brax has no public list
            require.choice("env", name, known)
        try:
            return envs.get_environment(name, backend=backend, **settings)
        except ValueError as error:
            raise SettingError("backend", f"cannot be {backend!r} for {name}: {error}") from None


def for_one_episode(env: Any) -> tuple[Any, float]:
    """Strips the Brax wrappers that batch, restart or end an environment.

    Returns the environment, and the episode length that those wrappers set, or infinity if they set
    none. Any other wrapper stays, and so does an `action_repeat`.
    """
    if not all(hasattr(env, part) for part in ("reset", "step")):
        raise SettingError("env", f"must be a Brax environment or its name, not {env!r:.60}.")
    with quietly():
        from brax.envs import Wrapper
        from brax.envs.wrappers import training

    if not isinstance(env, Wrapper):
        return env, math.inf
    if isinstance(env, training.DomainRandomizationVmapWrapper):
        raise SettingError("env", "is a batch of randomised robots, and must be one robot.")
    inner, length = for_one_episode(env.env)
    if isinstance(env, training.AutoResetWrapper | training.VmapWrapper | training.EvalWrapper):
        return inner, length
    wrapper = copy_with(env, env=inner)
    if isinstance(env, training.EpisodeWrapper):
        wrapper.episode_length = 2**31 - 1
        length = min(length, math.ceil(env.episode_length / env.action_repeat))
    return wrapper, length


def copy_with(env: Any, /, **attributes: Any) -> Any:
    """Returns a shallow copy of `env` with these attributes replaced.

    `copy.copy` would call a wrapper's `__getattr__` before the copy has its attributes.
    """
    duplicate = object.__new__(type(env))
    vars(duplicate).update(vars(env), **attributes)
    return duplicate


def ant(backend: str, blocks: Sequence[Block]) -> Any:
    """Returns Brax's ant, which observes its own position, among boxes fixed to the world."""
    env = load("ant", backend, exclude_current_positions_from_observation=False)
    if blocks:  # the environment has tuned the solver and the motors to the backend
        with quietly():
            from brax.io import mjcf

            env.sys = mjcf.loads(_ant_xml(blocks)).replace(
                opt=env.sys.opt, actuator=env.sys.actuator
            )
    return env


def blocks_in(env: Any) -> list[Block]:
    """Returns the environment's boxes that are fixed to the world and aligned with its axes."""
    from mujoco import mjtGeom

    model = env.sys.mj_model
    fixed = (
        (model.geom_bodyid == 0)
        & (model.geom_type == mjtGeom.mjGEOM_BOX)
        & (model.geom_quat[:, 0] == 1)
    )
    return [
        (*centre[:2], *size[:2])
        for centre, size in zip(model.geom_pos[fixed], model.geom_size[fixed], strict=True)
    ]


def _ant_xml(blocks: Sequence[Block]) -> str:
    """Returns the MJCF text of Brax's ant, with these blocks added."""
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
