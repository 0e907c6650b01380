"""`adaptive` against the hand-set steps of each bundled config, by QD score under DNS.

`python -m benchmarks.adaptive tuning` shows the tasks and seeds that it was tuned on.
"""

import sys
from collections.abc import Iterator, Mapping

import jax
import numpy as np
from scipy import stats

from benchmarks import searches
from benchmarks.timing import table
from nichekit.experiments import RunSpec

Tasks = Mapping[str, tuple[str, ...]]  # a config and its bindings, by title
FOR_REPORTING = {
    "Arm": ("arm",),
    "Sphere": ("sphere",),
    "Rastrigin": ("rastrigin",),
    "BBOB": ("bbob",),
    "Maze": ("maze",),
    "Maze, 30 points": ("maze", "maze.points=30"),
    "Walker, 250 steps": ("walker", "walker.clip_reward=True"),
}
FOR_TUNING = {
    "Arm, 30 joints": ("arm", "arm.dimensions=30"),
    "Sphere, 60 genes": ("sphere", "sphere.dimensions=60"),
    "Sphere, 150 genes": ("sphere", "sphere.dimensions=150"),
    "Rastrigin, 60 genes": ("rastrigin", "rastrigin.dimensions=60"),
    "Rosenbrock": (
        "bbob",
        "bbob.functions=('rosenbrock',)",
        "bbob.dimensions=16",
        "bbob.instance=3",
    ),
    "Snake maze": ("maze", "maze.layout='snake'"),
    "Point maze, 10 points": ("maze", "maze.layout='pointmaze'", "maze.points=10"),
}
GENERATIONS = 1000  # of 64 offspring, with 256 survivors and 256 cells


def main(tasks: Tasks = FOR_REPORTING, first_seed: int = 0) -> None:
    header = ["Task", "The config's steps", "`adaptive`", "Share"]
    table("An operator with no step size", header, _rows(tasks, range(first_seed, first_seed + 10)))


def _rows(tasks: Tasks, seeds: range) -> Iterator[list[str]]:
    shares = []
    for title, (config, *bindings) in tasks.items():
        theirs, ours = (
            _scores([config, *more, "quick"], bindings, seeds) for more in ([], ["adaptive"])
        )
        shares.append(np.mean(ours) / np.mean(theirs))
        yield [title, *(f"{np.mean(x):,.1f}" for x in (theirs, ours)), searches.share(ours, theirs)]
    yield ["Geometric mean", "", "", f"{stats.gmean(shares):.1%}"]


def _scores(configs: list[str], bindings: list[str], seeds: range) -> list[float]:
    loop = RunSpec.from_command(configs, bindings).build().loop

    @jax.jit
    def final_score(key: jax.Array) -> jax.Array:
        state = jax.lax.fori_loop(0, GENERATIONS + 1, lambda _, x: loop.step(x), loop.init(key))
        return loop.measure(state)["qd_score"]

    return [float(final_score(jax.random.key(seed))) for seed in seeds]


if __name__ == "__main__":
    main(*((FOR_TUNING, 200) if sys.argv[1:] == ["tuning"] else ()))
