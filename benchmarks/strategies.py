"""A whole run of CMA-MAE on its published benchmark against pyribs, and where our time goes."""

import functools
import tempfile
from collections.abc import Callable
from typing import Any

import jax

import nichekit
import nichekit_tasks
from benchmarks import peers, processes
from benchmarks.timing import duration, side_by_side, table
from nichekit_plugins import competition, metrics, reproduction
from nichekit_plugins.reproduction.covariance import FULL

TIMED = 100  # generations in one call


def main() -> None:
    peers.compare("CMA-MAE on sphere_benchmark", [peers.Case("cma_mae")])
    with tempfile.TemporaryDirectory() as folder:
        command = "-m", "nichekit", "run", "sphere_benchmark", "cma_mae", "--generations", 1
        cache = {"JAX_COMPILATION_CACHE_DIR": f"{folder}/cache"}
        start = processes.python(*command, "--out", f"{folder}/run", **cache).seconds
    parts = side_by_side(_parts())
    each = {name: x.seconds / (TIMED if "generation" in name else 1) for name, x in parts.items()}
    rows = [[name, duration(seconds), duration(10_000 * seconds)] for name, seconds in each.items()]
    rows.append(["Importing, compiling and the report", "", duration(start)])
    table("Its parts, each compiled and timed alone", ["", "Once", "In a run"], rows)


def _parts() -> dict[str, Callable[[], Any]]:
    loop = nichekit.Loop(
        nichekit_tasks.sphere_benchmark(),
        competition.annealed_grid(centroids="regular"),
        reproduction.cma(0.5),
        metrics=[metrics.best_ever(10_000, "regular")],
        population_size=10_000,
        batch_size=540,
    )
    key = jax.random.key(0)
    advance = jax.jit(lambda state: jax.lax.fori_loop(0, TIMED, lambda _, s: loop.step(s), state))
    state = functools.reduce(lambda own, _: advance(own), range(10), loop.init(key))
    own, noise, shares = (
        state.reproduction.gaussians,
        state.reproduction.noise,
        FULL.weights(18, 18, 36),
    )

    def alone(function: Callable[..., Any], *arguments: Any) -> Callable[[], Any]:
        return functools.partial(jax.jit(function), *arguments)

    return {
        "A whole generation": functools.partial(advance, state),
        "Drawing 54,000 normal numbers": alone(lambda key: FULL.draw(key, noise.shape), key),
        "Shaping them by 15 covariances": alone(jax.vmap(FULL.sample), own, noise),
        "Adapting and factoring those": alone(
            jax.vmap(FULL.adapt, (0, 0, None)), own, noise[:, :18], shares
        ),
    }
