"""Makes small simulators at random, of kinds that suit the SIMD engine and kinds that do not."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

BATCH = 256


class State(NamedTuple):
    x: Array  # it stays within -1..1
    visits: Array  # a table that some parts write to
    key: Array


class Function(NamedTuple):
    name: str
    of_one: Callable[..., Any]
    arguments: tuple[Any, ...]  # a batch


def generate(seed: int) -> Function:
    """A loop over one to three parts, or those parts once. The seed decides every size."""
    random = np.random.default_rng(seed)
    size, steps = int(random.choice([2, 4, 8, 24, 64])), int(random.choice([1, 20, 100, 500]))
    shape = tuple(random.integers(4, random.choice([12, 100]), 2).tolist())
    table, matrix = (np.float32(random.uniform(-1, 1, x)) for x in (shape, (size, size)))

    def cell(x: Array) -> tuple[Array, ...]:
        return tuple(((x[i] + 1) * 0.49 * shape[i]).astype(int) for i in range(2))

    parts: dict[str, Callable[[State, Array], Any]] = {
        "polynomial": lambda s, own: 0.9 - 1.7 * s.x * s.x,
        "sine": lambda s, own: jnp.sin(2 * s.x + jnp.roll(s.x, 1)),
        "remainder": lambda s, own: (1.7 * s.x + 0.3) % 1,
        "power": lambda s, own: (0.1 + 0.4 * jnp.abs(s.x)) ** (1.5 + s.x[::-1]),
        "erf": lambda s, own: lax.erf(s.x[::-1] - 2 * s.x),
        "shared table": lambda s, own: 0.5 * (s.x + jnp.asarray(table)[cell(s.x)]),
        "own table": lambda s, own: 0.5 * (s.x + own[cell(s.x)]),
        "write": lambda s, own: s._replace(visits=s.visits.at[cell(s.x)].add(1)),
        "product": lambda s, own: jnp.tanh(s.x @ matrix),
        "sort": lambda s, own: 0.5 * (jnp.sort(s.x) - s.x),
        "norm": lambda s, own: s.x / (0.1 + jnp.linalg.norm(s.x)),
        "pairs": lambda s, own: jnp.abs(s.x[:, None] - s.x).mean(0) - 1,
        "noise": lambda s, own: s._replace(
            x=0.5 * (s.x + jax.random.uniform(s.key, s.x.shape)), key=jax.random.split(s.key)[0]
        ),
    }
    chosen = random.choice(list(parts), random.integers(1, 4), replace=False).tolist()
    ends_early = steps > 1 and random.random() < 0.3

    def of_one(x: Array, own: Array, length: Array) -> tuple[Array, Array]:
        def step(_: Any, state: State) -> State:
            for name in chosen:
                new = parts[name](state, own)
                state = new if isinstance(new, State) else state._replace(x=new)
            return state

        key = jax.random.fold_in(jax.random.key(0), length)
        first = State(x, jnp.zeros(shape if "write" in chosen else ()), key)
        last = lax.fori_loop(0, length if ends_early else steps, step, first)
        return last.x, last.visits.max()

    arguments = (
        np.float32(random.uniform(-1, 1, (BATCH, size))),
        np.float32(random.uniform(-1, 1, (BATCH, *(shape if "own table" in chosen else ())))),
        random.integers(steps // 2, steps + 1, BATCH, "i4"),
    )
    name = f"{'up to ' if ends_early else ''}{steps} x ({', '.join(chosen)}) on {size}"
    if any("table" in part or part == "write" for part in chosen):
        name += f", {shape[0]} x {shape[1]}"
    return Function(name, of_one, jax.device_put(arguments))
