"""Fits the times with which the SIMD engine guesses whether XLA is faster, in `simd/costs.py`.

It times generated functions other than those on which `benchmarks/engine.py` reports.
"""

import contextlib
from collections.abc import Iterable, Sequence

import jax
import numpy as np
from scipy.optimize import least_squares

from benchmarks import engine, generated_functions
from nichekit_tasks.simd import Unsupported, costs
from nichekit_tasks.simd.kernel import graph_of

SEEDS = range(100, 258)
Sample = tuple[costs.Work, float]  # and its seconds for a batch


def main() -> None:
    ours: list[Sample] = []
    xlas: list[Sample] = []
    for _, function, arguments in map(generated_functions.generate, SEEDS):
        closed = jax.make_jaxpr(function)(*(batch[0] for batch in arguments))
        with contextlib.suppress(Unsupported):  # it is too large for the engine
            graph, turns = graph_of(closed), int(arguments[-1].max())
            outcome = engine.measure(function, arguments)
            ours.append((costs.engine_work(graph, turns), outcome.engine))
            xlas.append((costs.xla_work(closed.jaxpr, turns), outcome.xla))
    print("ENGINE_TIMES =", fit(ours, costs.ENGINE_TIMES))
    print("XLA_TIMES =", fit(xlas, costs.XLA_TIMES))


def fit(samples: Sequence[Sample], kinds: Iterable[str]) -> dict[str, float]:
    """The times that give the least errors in ratio. A few spoilt timings count for little."""
    counts = np.array([[work[kind] + (kind == "call") for kind in kinds] for work, _ in samples])
    times = np.array([seconds for _, seconds in samples]) * 1e9 / generated_functions.BATCH
    logarithms = least_squares(
        lambda guess: np.log(counts @ np.exp(guess) / times),
        np.full(counts.shape[1], np.log(0.1)),
        bounds=(-7, 9),
        loss="soft_l1",
        f_scale=0.3,
    ).x
    return {kind: float(f"{x:.2g}") for kind, x in zip(kinds, np.exp(logarithms), strict=True)}


if __name__ == "__main__":
    main()
