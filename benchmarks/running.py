"""A maze run at the paper's size, taken far enough to have a full population."""

import time
from typing import Any

import jax
import jax.numpy as jnp

from nichekit.experiments import RunSpec
from nichekit.machine import compilation
from nichekit.runs.program import Program

GENERATIONS = 10  # in each timed call, as between two logs
WARM_UP = 200


class Running:
    def __init__(self, config: str, points: int) -> None:
        began = time.perf_counter()
        loop = RunSpec.from_command(["maze", config], [f"maze.points={points}"]).build().loop
        self.program = Program(loop)
        self.program.compile()
        self.compiling = time.perf_counter() - began
        self.state = self.program.advance(self.program.start(0), WARM_UP)

    def __call__(self) -> Any:
        state = jax.tree.map(jnp.copy, self.state) if compilation.donates_state() else self.state
        return self.program.advance(state, GENERATIONS)
