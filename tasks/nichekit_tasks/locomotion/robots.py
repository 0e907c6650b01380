"""The robots that come ready: the paper's three, and three more of QDax's."""

from collections.abc import Callable, Sequence
from typing import Any

from nichekit import Task, require
from nichekit_tasks.locomotion import environments
from nichekit_tasks.locomotion.descriptors import ARENA
from nichekit_tasks.locomotion.task import brax_task
from nichekit_tasks.settings import noted

BLOCKS = ((-10.0, -10.0, 8.0, 8.0), (15.0, 0.0, 6.0, 18.0), (-10.0, 15.0, 12.0, 7.0))
# Brax's own reward for staying upright, and the constant that keeps every reward non-negative.
ANT_LIVING_REWARD = 1.0 + 3.03
Parts = Callable[[str, str], dict[str, Any]]  # `brax_task`'s arguments, for a backend and an engine


def _robot(name: str, summary: str, offset: float, parts: Parts) -> Callable[..., Task]:
    """A factory. `offset` is the QD offset of a step."""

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
            **parts(backend, engine),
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
    factory.__doc__ = f"{summary}\n\nThe parameters are those of `brax_task`."
    return noted(factory)


def _runner(name: str, **more: Any) -> Parts:
    return lambda backend, _: dict(env=name, descriptor="feet_contact", backend=backend, **more)


def _ant(backend: str, engine: str, blocks: Sequence[environments.Block]) -> Any:
    env = environments.ant(backend, blocks)
    if backend == "spring" and engine != "xla":
        from nichekit_tasks.locomotion.ant_springs import AntSprings

        env.pipeline_step = AntSprings(env)
    return env


def ant_parts(blocks: Sequence[environments.Block]) -> Parts:
    return lambda backend, engine: dict(
        env=_ant(backend, engine, blocks),
        descriptor="final_position",
        observe=lambda state: state.obs.at[:2].divide(ARENA),
        reward=lambda state: ANT_LIVING_REWARD + state.metrics["reward_ctrl"],
    )


def _speed_less_energy(state: Any) -> Any:
    return state.metrics["reward_forward"] + state.metrics["reward_ctrl"]


# The offsets are QDax's. The walker's covers walking backwards at 1.4 m/s.
walker = _robot(
    "walker",
    "A biped earns its speed less its energy. The descriptor is each foot's time on the ground.",
    1.413,
    _runner("walker2d", reward=_speed_less_energy),
)
ant = _robot(
    "ant",
    "A quadruped earns a living wage less its energy. The descriptor is where it ends.",
    0.0,
    ant_parts(()),
)
ant_blocks = _robot(
    "ant_blocks",
    "The ant among three blocks, which make part of the descriptor space unreachable.",
    0.0,
    ant_parts(BLOCKS),
)
hopper = _robot(
    "hopper",
    "One leg, with Brax's reward. The descriptor is the foot's time on the ground.",
    0.9,
    _runner("hopper"),
)
half_cheetah = _robot(
    "half_cheetah",
    "A runner on two legs, with Brax's reward. The descriptor is each foot's time on the ground.",
    9.231,
    _runner("halfcheetah"),
)
humanoid = _robot(
    "humanoid",
    "A humanoid, with Brax's reward. The descriptor is each foot's time on the ground.",
    0.0,
    _runner("humanoid"),
)
