"""Registers the built-in tasks, the `export` command and the tasks' former defaults."""

from typing import Any

import nichekit
import nichekit_tasks as _tasks
from nichekit_tasks.episodes.export import export

_NOT_REGISTERED = ("episode_task", "export_policy", "simd")


@nichekit.hookimpl
def nichekit_tasks() -> dict[str, Any]:
    return {name: getattr(_tasks, name) for name in _tasks.__all__ if name not in _NOT_REGISTERED}


@nichekit.hookimpl
def nichekit_commands() -> dict[str, object]:
    return {"export": export}


@nichekit.hookimpl
def nichekit_former_defaults() -> dict[str, object]:
    engines = {f"{name}.engine": "xla" for name in ("walker", "ant", "ant_blocks")}
    return {**engines, "brax_task.scale_actions": False, "arm.noise": 0.0}
