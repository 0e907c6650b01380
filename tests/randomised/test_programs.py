"""The SIMD engine and its CUDA code against XLA on random programs, on tame and hostile inputs."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import stand_in_card
from nichekit_tasks import simd
from nichekit_tasks.simd.scalars.interpreter import RULES
from programs import NEWER, primitives, program
from special_values import awkward

COUNT, BLURS = 64, 24


def tame(seed):
    random = np.random.default_rng(seed)
    return *np.float32(random.uniform(0.1, 0.9, (2, COUNT, 3))), *random.integers(
        0, 3, (2, COUNT, 3), "i4"
    )


def hostile(seed):
    return [awkward([seed, n], dtype, COUNT, 3) for n, dtype in enumerate(("f4", "f4", "i4", "i4"))]


def in_xla(seed):
    """From inputs to outputs [1 + BLURS, COUNT, 3]: as they are, and with other roundings.

    A zero may take either sign, which the manual lists as a difference.
    """

    def one(row):
        *given, noise = row
        turns = itertools.count(0, 3)

        def blur(x):
            own = noise[next(turns) % 63 :][: x.size].reshape(x.shape)
            return jnp.where((x == 0) & (own > 0), -x, x * (1 + own))

        return program(seed, blur)(*given)

    noise = np.float32(np.random.default_rng(1).normal(size=(1 + BLURS, COUNT, 63)) * 4e-7)
    noise[0] = 0
    mapped = jax.jit(lambda *rows: lax.map(one, rows))

    def outputs(*given):
        found = mapped(*(np.tile(x, (1 + BLURS, 1)) for x in given), noise.reshape(-1, 63))
        return [np.asarray(x).reshape(1 + BLURS, COUNT, 3) for x in found]

    return outputs


def close(a, b, tolerance):
    with np.errstate(all="ignore"):
        if a.dtype.kind == "i":
            return a == b
        return np.isclose(a, b, rtol=tolerance, atol=tolerance / 10, equal_nan=True)


@pytest.mark.cases("seed", [*range(10), 212], range(420))  # 212 divides integers by 0 in a branch
@pytest.mark.slow
def test_a_random_program_gives_what_xla_gives(seed, monkeypatch):
    monkeypatch.setattr("nichekit_tasks.simd.scalars.interpreter._MOST_UNROLLED", seed % 2 * 400)
    monkeypatch.setattr("nichekit_tasks.simd.check.mismatch", lambda *_: "")  # nothing helps it
    engine, xla = simd.vmap(program(seed), fallback=False), in_xla(seed)
    with stand_in_card.in_use():
        on_cuda = jax.jit(simd.vmap(program(seed), fallback=False)).lower(*tame(seed)).compile()
    for given in (tame(seed), hostile(seed)):
        expected = xla(*given)
        for batched in (engine, on_cuda):
            assert_like_xlas(batched(*given), expected, seed, given)


def assert_like_xlas(outputs, expected, seed, given):
    compared, agreeing = [], np.ones((COUNT, 1), bool)  # later outputs follow from a difference
    pairs = zip(map(np.asarray, outputs), expected, strict=True)
    for place, (ours, (plain, *blurred)) in enumerate(pairs):
        assert ours.dtype == plain.dtype
        steady = agreeing & np.all([close(other, plain, 1e-4) for other in blurred], axis=0)
        same = close(ours, plain, 2e-3)
        for row in np.flatnonzero((steady & ~same).any(1)):
            with jax.disable_jit():  # XLA can miscompile an update in place before a loop
                slow = np.asarray(program(seed)(*(jnp.asarray(x[row]) for x in given))[place])
            assert close(ours[row], slow, 2e-3)[steady[row]].all(), (place, row, ours[row], slow)
        agreeing = agreeing & same.all(1, keepdims=True)
        compared.append(steady.mean())
    assert np.mean(compared) > 0.6


def test_ten_programs_use_every_primitive():
    given = [x[0] for x in tame(0)]
    used = {
        name for seed in range(10) for name in primitives(jax.make_jaxpr(program(seed))(*given))
    }
    assert {*RULES, "cond", "while", "scan"} - used <= set(NEWER)
