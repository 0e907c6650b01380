"""The SIMD engine against `jax.vmap`, on functions that are hard for it and on generated ones."""

import statistics
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from benchmarks import generated_functions
from benchmarks.timing import duration, ratio, side_by_side, table
from nichekit_tasks import simd
from nichekit_tasks.policy import Policy

BATCH = 256
Case = tuple[str, Callable[..., Any], tuple[Any, ...]]
REPORTED_SEEDS = range(2000, 2060)  # `fit_costs` uses others


class Outcome(NamedTuple):
    xla: float  # seconds
    engine: float
    picks_engine: bool

    @property
    def speed(self) -> float:
        """Of what `simd.vmap` picks, against `jax.vmap`."""
        return self.xla / self.engine if self.picks_engine else 1.0


def main() -> None:
    header = ["Function", "`jax.vmap`", "The engine", "Ratio", "`simd.vmap` picks"]
    table(f"{BATCH} individuals", header, (_row(*case) for case in cases()))
    functions = {seed: generated_functions.generate(seed) for seed in REPORTED_SEEDS}
    generated = {f"{seed}: {f.name}": measure(*f[1:]) for seed, f in functions.items()}
    speeds = {
        "What `simd.vmap` picks": {name: x.speed for name, x in generated.items()},
        "Always the engine": {name: x.xla / x.engine for name, x in generated.items()},
        "The faster of the two": {name: max(1, x.xla / x.engine) for name, x in generated.items()},
    }
    picked = sum(x.picks_engine for x in generated.values())
    title = f"Speed against `jax.vmap` on {len(generated)} generated functions; {picked} picked"
    header = ["", "Geometric mean", "Worst", "The worst function"]
    table(title, header, (_summary(*pair) for pair in speeds.items()))


def measure(function: Callable[..., Any], arguments: tuple[Any, ...]) -> Outcome:
    forced, free = simd.vmap(function, always=True), simd.vmap(function)
    theirs, ours = jax.jit(jax.vmap(function)), jax.jit(forced)
    forced(*arguments)
    times = side_by_side({"xla": lambda: theirs(*arguments), "ours": lambda: ours(*arguments)})
    return Outcome(times["xla"].seconds, times["ours"].seconds, free.is_compiled(*arguments))


def _summary(way: str, speeds: dict[str, float]) -> list[str]:
    worst = min(speeds, key=speeds.__getitem__)
    return [
        way,
        f"{statistics.geometric_mean(speeds.values()):.2f}x",
        f"{speeds[worst]:.2f}x",
        worst,
    ]


def _row(name: str, function: Callable[..., Any], arguments: tuple[Any, ...]) -> list[str]:
    slow, fast, picks_engine = measure(function, arguments)
    picked = "The engine" if picks_engine else "XLA"
    return [name, duration(slow), duration(fast), ratio(slow, fast), picked]


def cases() -> Iterator[Case]:
    rng = np.random.default_rng(0)

    def random(*shape: int) -> Array:
        return jnp.asarray(rng.random(shape), jnp.float32)

    def walk(place: Array, field: Array) -> Array:
        def step(_: Array, at: Array) -> Array:
            cell = (64 * at).astype(int)
            moved = at + field[cell[0], cell[1]] * jnp.array([0.25, -0.125]) + 0.013
            return moved - jnp.floor(moved)

        return lax.fori_loop(0, 1000, step, place)

    def wrap_round(place: Array) -> Array:
        def step(_: Array, at: Array) -> Array:
            return (1.7 * at + terrain[(50 * at[0]).astype(int), (90 * at[1]).astype(int)]) % 1

        return lax.fori_loop(0, 500, step, place)

    def trail(place: Array) -> Array:
        def step(_: Array, both: tuple[Array, Array]) -> tuple[Array, Array]:
            at, visits = both
            cell = (32 * at).astype(int)
            moved = at + jnp.array([0.125, 0.031])
            return moved - jnp.floor(moved), visits.at[cell[0], cell[1]].add(1)

        return lax.fori_loop(0, 1000, step, (place, jnp.zeros((32, 32))))[1].max()

    def point(genotype: Any) -> Array:
        def step(_: Array, x: Array) -> Array:
            return x + 0.01 * jnp.concatenate([x[2:], policy.apply(genotype, x)])

        return lax.fori_loop(0, 200, step, jnp.ones(4))

    def shared(x: Array) -> Array:
        return lax.fori_loop(0, 100, lambda _, x: jnp.tanh(x @ weights), x)

    field, weights, policy = random(64, 64), (random(128, 128) - 0.5) / 8, Policy((128, 128), 2)
    places, terrain = random(BATCH, 2), random(50, 90)
    yield "1,000 look-ups in a 64 x 64 table", lambda place: walk(place, field), (places,)
    yield "The same, each with a table of its own", walk, (places, random(BATCH, 64, 64))
    yield "500 look-ups in a 50 x 90 table, and remainders", wrap_round, (places,)
    yield "1,000 writes to a 32 x 32 table", trail, (places,)
    yield (
        "A point under a policy of 128 x 128",
        point,
        (policy.sample(jax.random.key(0), BATCH, 4),),
    )
    yield "100 products with one shared 128 x 128 matrix", shared, (random(BATCH, 128),)
    yield "The sum of 5,000 squares", lambda x: (x**2).sum(), (random(BATCH, 5000),)
    yield "A sort of 100", jnp.sort, (random(BATCH, 100),)
