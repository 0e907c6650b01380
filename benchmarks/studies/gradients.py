"""The runs behind "Policy gradients" in results.md: python -m benchmarks.studies.gradients CSV

Each robot and seed that the file lacks adds its rows. Give it one core. Compiling is not timed.
"""

import csv
import functools
import sys
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax

import nichekit
import nichekit_tasks
from nichekit import kit
from nichekit_plugins.competition import dns
from nichekit_plugins.metrics import projected

ROBOTS = ("walker", "hopper", "half_cheetah", "half_cheetah, clipped", "walker, clipped")
GUIDED = ("ascii_me", "pga_me", "dcrl_me")
SEEDS, STEPS, GENERATIONS, POPULATION, BATCH = 6, 250, 300, 256, 64
SCORES = ("qd_score", "coverage", "max_fitness")
COLUMNS = ("task", "seed", "algorithm", "as_long_as", "generation", "cpu_seconds", *SCORES)


@functools.cache
def searcher(robot: str, operator: str) -> Callable[[int], Iterator[dict[str, Any]]]:
    """From a seed to a row after every ten generations, without end."""
    name, _, clipped = robot.partition(", ")
    loop = nichekit.Loop(
        getattr(nichekit_tasks, name)(steps=STEPS, clip_reward=bool(clipped)),
        dns(),
        kit.component("reproduction", operator),
        metrics=[projected(cells=POPULATION)],
        population_size=POPULATION,
        batch_size=BATCH,
    )
    measure = jax.jit(loop.measure)
    advance = jax.jit(
        lambda state, count: jax.lax.fori_loop(0, count, lambda _, now: loop.step(now), state)
    )

    def search(seed: int) -> Iterator[dict[str, Any]]:
        state, seconds = jax.block_until_ready(advance(loop.init(jax.random.key(seed)), 1)), 0.0
        while True:
            began = time.process_time()
            state = jax.block_until_ready(advance(state, 10))
            seconds += time.process_time() - began
            scores = {name: x.item() for name, x in measure(state).items() if name in SCORES}
            names = dict(task=robot, seed=seed, algorithm=operator)
            yield (
                names
                | scores
                | dict(generation=int(state.generation), cpu_seconds=round(seconds, 2))
            )

    return search


def rows(robot: str, seed: int) -> list[dict[str, Any]]:
    plain = searcher(robot, "iso_line")(seed)
    found = [
        next(row for row in search if row["generation"] == GENERATIONS)
        for search in (plain, *(searcher(robot, name)(seed) for name in GUIDED))
    ]
    last = found[0]
    for rival in sorted(found[1:], key=lambda row: row["cpu_seconds"]):
        while last["cpu_seconds"] < rival["cpu_seconds"]:
            last = next(plain)
        found.append(last | {"as_long_as": rival["algorithm"]})
    return found


def main(path: Path) -> None:
    lines = path.read_text("utf-8").splitlines() if path.exists() else []
    done = {(row["task"], int(row["seed"])) for row in csv.DictReader(lines)}
    with path.open("a", encoding="utf-8", newline="") as file:
        writer = csv.DictWriter(file, COLUMNS, lineterminator="\n")
        if not lines:
            writer.writeheader()
        for robot in ROBOTS:
            for seed in (seed for seed in range(SEEDS) if (robot, seed) not in done):
                writer.writerows(rows(robot, seed))
                file.flush()


if __name__ == "__main__":
    main(Path(sys.argv[1]))
