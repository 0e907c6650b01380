"""Exports the built-in tasks and the SIMD engine. `hooks.py` registers each task by name."""

from nichekit_tasks import simd
from nichekit_tasks.analytic import arm, rastrigin, sphere, sphere_benchmark
from nichekit_tasks.bbob_functions import bbob
from nichekit_tasks.episodes.export import export_policy
from nichekit_tasks.episodes.gymnax import gymnax_task
from nichekit_tasks.episodes.task import episode_task
from nichekit_tasks.locomotion.playground import playground_task
from nichekit_tasks.locomotion.robots import (
    ant,
    ant_blocks,
    ant_feet,
    half_cheetah,
    hopper,
    humanoid,
    walker,
)
from nichekit_tasks.locomotion.task import brax_task
from nichekit_tasks.mazes.task import maze

__all__ = [
    "ant",
    "ant_blocks",
    "ant_feet",
    "arm",
    "bbob",
    "brax_task",
    "episode_task",
    "export_policy",
    "gymnax_task",
    "half_cheetah",
    "hopper",
    "humanoid",
    "maze",
    "playground_task",
    "rastrigin",
    "simd",
    "sphere",
    "sphere_benchmark",
    "walker",
]
