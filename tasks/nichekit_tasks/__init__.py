"""The built-in tasks. Each factory is registered under its name."""

from nichekit_tasks.analytic import arm, rastrigin, sphere
from nichekit_tasks.functions import bbob
from nichekit_tasks.locomotion.task import ant, ant_blocks, walker
from nichekit_tasks.mazes.task import maze

__all__ = ["ant", "ant_blocks", "arm", "bbob", "maze", "rastrigin", "sphere", "walker"]
