"""The fused maze engine against the Kheperax package: speed, and agreement."""

import functools

import jax
import numpy as np

from benchmarks.timing import duration, ratio, side_by_side, table
from nichekit import Evaluation
from nichekit_tasks import maze

ENGINES = ("fused", "kheperax")


def main() -> None:
    key = jax.random.key(0)
    batch = maze().init(key, 256)
    rivals = {name: functools.partial(maze(engine=name).evaluate, key, batch) for name in ENGINES}
    ours, theirs = side_by_side(rivals).values()
    row = [duration(theirs.seconds), duration(ours.seconds), ratio(theirs.seconds, ours.seconds)]
    header = ["Kheperax", "Fused", "Ratio", "Compiling: Kheperax, fused"]
    compiling = f"{theirs.compiling:.1f} s, {ours.compiling:.1f} s"
    table("Maze evaluation, 256 policies x 250 steps", header, [[*row, compiling]])

    fused, package = (functools.partial(maze(250, engine=name).evaluate, key) for name in ENGINES)
    genotypes = maze().init(key, 4096)
    expected = package(genotypes)
    nudged = jax.tree.map(lambda x: np.nextafter(x, np.float32(9)), genotypes)
    table(
        "Agreement with the package, 4,096 fresh policies",
        ["", "Within 0.001 at step 50", "Within 0.01 at the end"],
        [
            ["Fused", *_agreement(fused(genotypes), expected)],
            ["The package, weights one bit higher", *_agreement(package(nudged), expected)],
        ],
    )


def _agreement(one: Evaluation, other: Evaluation) -> list[str]:
    gaps = np.abs(one.descriptors - other.descriptors).reshape(-1, 250, 2).max(-1)
    return [f"{(gaps[:, 50] < 1e-3).mean():.1%}", f"{(gaps[:, -1] < 1e-2).mean():.1%}"]
