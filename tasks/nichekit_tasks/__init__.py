"""The built-in tasks, each registered under its name, and the SIMD engine."""

from nichekit_tasks import simd
from nichekit_tasks.analytic import arm, rastrigin, sphere, sphere_benchmark
from nichekit_tasks.functions import bbob
from nichekit_tasks.locomotion.robots import ant, ant_blocks, half_cheetah, hopper, humanoid, walker
from nichekit_tasks.locomotion.task import brax_task
from nichekit_tasks.mazes.task import maze

__all__ = [
    "ant",
    "ant_blocks",
    "arm",
    "bbob",
    "brax_task",
    "half_cheetah",
    "hopper",
    "humanoid",
    "maze",
    "rastrigin",
    "simd",
    "sphere",
    "sphere_benchmark",
    "walker",
]
