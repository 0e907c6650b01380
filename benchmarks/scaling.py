"""How the time and the memory of `dominated_novelty` grow with N. Also writes scaling.png."""

import functools
import json
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from benchmarks import processes
from benchmarks.timing import duration, once, ratio, table
from nichekit_plugins.competition import dominated_novelty

KINDS = ("uniform", "clustered", "duplicated", "smooth")
COUNTS = (1_000, 10_000, 100_000, 1_000_000)
PLOT = Path("runs/scaling.png")


def main() -> None:
    cases = [(kind, dimensions) for dimensions in (2, 4) for kind in KINDS]
    found = {case: _in_a_process(*case, COUNTS) for case in cases}
    table(
        "dominated_novelty from 100,000 to 1,000,000 individuals",
        ["Descriptors", "D", "100,000", "1,000,000", "Growth", "Peak of the process"],
        (
            [*case, *map(duration, times[-2:]), ratio(times[-1], times[-2]), f"{peak:.2f} GB"]
            for case, (times, peak) in found.items()
        ),
    )
    wide = {count: _in_a_process("uniform", 60, (count,)) for count in (10_000, 20_000, 40_000)}
    table(
        "dominated_novelty at D = 60",
        ["N", "Time", "Peak of the process", "An N x N matrix would be"],
        (
            [f"{n:,}", duration(times[0]), f"{peak:.2f} GB", f"{4 * n * n / 1e9:.1f} GB"]
            for n, (times, peak) in wide.items()
        ),
    )
    _plot({case: times for case, (times, _) in found.items()})


def population(kind: str, count: int, dimensions: int) -> tuple[Array, Array]:
    random = np.random.default_rng(0)
    fitness, points = random.normal(size=count), random.random((count, dimensions))
    if kind == "clustered":
        points = points[random.integers(20, size=count)] + random.normal(0, 1e-3, points.shape)
    if kind == "duplicated":  # a hundred distinct descriptors
        points = points[random.integers(100, size=count)]
    if kind == "smooth":
        fitness = -((points - 0.4) ** 2).sum(1)
    return jnp.asarray(fitness, float), jnp.asarray(points, float)


def _in_a_process(kind: str, dimensions: int, counts: tuple[int, ...]) -> tuple[list[float], float]:
    usage = processes.python("-m", "benchmarks.scaling", kind, dimensions, *counts)
    return json.loads(usage.output), usage.gigabytes


def _seconds(kind: str, count: int, dimensions: int) -> float:
    """The quicker of two calls, compiled beforehand."""
    given = population(kind, count, dimensions)
    call = functools.partial(jax.jit(dominated_novelty).lower(*given).compile(), *given)
    return min(once(call), once(call))


def _plot(times: dict[tuple[str, int], list[float]]) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 3.6), layout="constrained")
    for axes, dimensions in zip(figure.subplots(1, 2, sharey=True), (2, 4), strict=True):
        for kind in KINDS:
            axes.loglog(COUNTS, times[kind, dimensions], marker="o", label=kind)
        first = times["uniform", dimensions][0]
        squares = [first * (count / COUNTS[0]) ** 2 for count in COUNTS]
        axes.loglog(COUNTS, squares, ":", color="gray", label="growth as N squared")
        axes.set(title=f"D = {dimensions}", xlabel="Individuals")
        axes.grid(alpha=0.3)
    figure.axes[0].set_ylabel("Seconds")
    figure.axes[0].legend()
    PLOT.parent.mkdir(exist_ok=True)
    figure.savefig(PLOT, dpi=100)
    print(f"\nWrote {PLOT}")


if __name__ == "__main__":
    print([_seconds(sys.argv[1], int(count), int(sys.argv[2])) for count in sys.argv[3:]])
