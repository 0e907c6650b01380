"""Defines the bundled robots: the DNS paper's three, three from QDax, and an ant's gaits."""

from collections.abc import Callable, Sequence
from typing import Any

from nichekit import Task, require
from nichekit_tasks.locomotion import environments
from nichekit_tasks.locomotion.descriptors import ARENA
from nichekit_tasks.locomotion.task import brax_task
from nichekit_tasks.recorded_arguments import records_arguments

BLOCKS = ((-10.0, -10.0, 8.0, 8.0), (15.0, 0.0, 6.0, 18.0), (-10.0, 15.0, 12.0, 7.0))
# Brax's own reward for staying upright, and the constant that keeps every reward non-negative.
ANT_LIVING_REWARD = 1.0 + 3.03
# Takes a backend and an engine, and returns the arguments of `brax_task` that define one robot.
RobotArguments = Callable[[str, str], dict[str, Any]]
_PARAMETERS = """Args:
    backend: Brax's physics, such as `"spring"` or `"positional"`.
    steps: The episode's greatest length.
    hidden: The sizes of the policy's hidden layers.
    random_start: Starts each episode from a pose of its own, which makes the task noisy.
    observations: How many evenly spaced observations to return for an encoder.
    lanes: How many episodes advance together in XLA on a CPU. By default 32.
    engine: `"simd"`, `"xla"`, or `"auto"`, which uses the SIMD engine wherever it pays.
    clock: Whether the policy also sees the share of the episode that remains.
    clip_reward: Whether a step's negative reward counts as 0. The offset is then 0 too.
"""


def _robot_factory(
    name: str, summary: str, offset: float, robot_arguments: RobotArguments
) -> Callable[..., Task]:
    """Makes the factory of a bundled robot. `offset` is the QD score's offset for one step."""

    def factory(
        backend: str = "spring",
        steps: int = 1000,
        hidden: Sequence[int] = (16,),
        random_start: bool = False,
        observations: int = 0,
        lanes: int | None = None,
        engine: str = "auto",
        clock: bool = False,
        clip_reward: bool = False,
    ) -> Task:
        require.count("steps", steps, least=1)
        return brax_task(
            **robot_arguments(backend, engine),
            steps=steps,
            hidden=hidden,
            fitness_offset=offset * steps,
            random_start=random_start,
            observations=observations,
            lanes=lanes,
            engine=engine,
            clock=clock,
            clip_reward=clip_reward,
        )

    factory.__name__ = factory.__qualname__ = name
    factory.__doc__ = f"{summary}\n\n{_PARAMETERS}"
    return records_arguments(factory)


def _runner_arguments(name: str, **overrides: Any) -> RobotArguments:
    """Describes the Brax robot of this name, with the contact of its feet as the descriptor."""
    return lambda backend, _: dict(
        env=name, descriptor="feet_contact", backend=backend, **overrides
    )


def _ant_environment(backend: str, engine: str, blocks: Sequence[environments.Block]) -> Any:
    """Returns Brax's ant, with our faster spring physics unless the engine is `"xla"`."""
    env = environments.ant(backend, blocks)
    if backend == "spring" and engine != "xla":
        from nichekit_tasks.locomotion.ant_springs import AntSprings

        env.pipeline_step = AntSprings(env)
    return env


def ant_arguments(blocks: Sequence[environments.Block]) -> RobotArguments:
    """Describes the ant among these blocks, with its final position as the descriptor."""
    return lambda backend, engine: dict(
        env=_ant_environment(backend, engine, blocks),
        descriptor="final_position",
        observe=lambda state: state.obs.at[:2].divide(ARENA),
        reward=lambda state: ANT_LIVING_REWARD + state.metrics["reward_ctrl"],
    )


def _ant_feet_arguments(backend: str, engine: str) -> dict[str, Any]:
    """Describes the ant as a runner that does not see where it is."""
    return dict(
        env=_ant_environment(backend, engine, ()),
        descriptor="feet_contact",
        feet=[f"{foot}_foot_geom" for foot in ("left", "right", "third", "fourth")],
        observe=lambda state: state.obs[2:],
        reward=lambda state: state.metrics["x_velocity"],
    )


def _speed_less_energy(state: Any) -> Any:
    return state.metrics["reward_forward"] + state.metrics["reward_ctrl"]


# The offsets are QDax's. The walker's offset covers walking backwards at 1.4 m/s.
walker = _robot_factory(
    "walker",
    "A biped earns its speed less its energy. The descriptor is each foot's time on the ground.",
    1.413,
    _runner_arguments("walker2d", reward=_speed_less_energy),
)
ant = _robot_factory(
    "ant",
    "A quadruped earns a fixed reward per step less its energy. The descriptor is where it ends.",
    0.0,
    ant_arguments(()),
)
ant_blocks = _robot_factory(
    "ant_blocks",
    "The ant among three blocks, which make part of the descriptor space unreachable.",
    0.0,
    ant_arguments(BLOCKS),
)
ant_feet = _robot_factory(
    "ant_feet",
    "The ant earns its forward speed. The descriptor is each of four feet's time on the ground.",
    3.24,
    _ant_feet_arguments,
)
hopper = _robot_factory(
    "hopper",
    "One leg, with Brax's reward. The descriptor is the foot's time on the ground.",
    0.9,
    _runner_arguments("hopper"),
)
half_cheetah = _robot_factory(
    "half_cheetah",
    "A runner on two legs, with Brax's reward. The descriptor is each foot's time on the ground.",
    9.231,
    _runner_arguments("halfcheetah"),
)
humanoid = _robot_factory(
    "humanoid",
    "A humanoid, with Brax's reward. The descriptor is each foot's time on the ground.",
    0.0,
    _runner_arguments("humanoid"),
)
