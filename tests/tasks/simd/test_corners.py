"""Inputs that the engine's check of its first batch cannot have seen."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from commands import start
from nichekit_tasks import simd


def last_sine(x):
    def step(carry, _):
        ballast, angle, _ = carry
        for _ in range(3):
            ballast = jnp.tanh(ballast * 1.1 + ballast[::-1] * 0.1)
        return (ballast, angle + 1, jnp.sin(angle)), None

    ballast, _, sine = lax.scan(step, (jnp.arange(48) * x[0], x[1], 0.0), None, 60)[0]
    return sine + 1e-9 * ballast.sum()


def doubled(x):
    return lax.while_loop(lambda v: v < 10, lambda v: v * 2, x)


def late_branch(x):
    def step(value, count):
        return lax.cond(count >= 50, doubled, lambda v: v, value) + (count == 49), None

    return lax.scan(step, x, jnp.arange(100))[0]


def late_suspect(x):  # 0 * x is NaN, which ends the loop, but nothing else needs x
    return lax.while_loop(lambda v: v + 0 * jnp.log(x[0]) < 10, lambda v: v * 2, x[1])


CASES = {
    "a scalar mask": (lambda x: x[1:] * (x[0] > 0), [-1, np.nan, np.inf]),
    "a whole mask": (lambda x: x * (x[::-1] > 0), [-1, np.nan, np.inf]),
    "the last sine": (last_sine, [0.5, 2e5]),
    "waiting for a sine": (
        lambda t: lax.while_loop(lambda t: ~(jnp.sin(t) > 0.9), lambda t: t + 1, t),
        2e5,
    ),
    "waiting for a dropped NaN": (late_suspect, [-1, 0]),
    "an untaken branch": (late_branch, 0),
    "the larger zero": (
        lambda x: 1 / jnp.array([jnp.maximum(*x), jnp.minimum(*x[::-1])]),
        [-0.0, 0],
    ),
    "a rectified zero": (lambda x: jnp.arctan2(jax.nn.relu(-x[0]), x[1]), [0, -1]),
    "the heading to the origin": (lambda x: jnp.arctan2(*(jnp.zeros(2) - x)), [0, 1]),
    "sorted denormals": (jnp.argsort, [1e-40, 0, -1e-40]),
    "a denormal constant": (lambda x: jnp.where(x > 0, x, 1e-40).view("int32"), -1),
    "a negative power": (lambda x: x**-2.0, 1.05e-19),
    "an unsigned power": (lambda x: jnp.float32(2.5) ** x.astype("uint32"), 2**31),
    # Whether a NaN spoils the rows before it too depends on the build of LAPACK.
    "Cholesky with a NaN": (
        lambda x: jnp.linalg.cholesky(jnp.diag(x)).diagonal()[1:],
        [1, np.nan, 1],
    ),
    "a product cut to an integer": (
        lambda x: lax.dot(x, x, preferred_element_type="int32"),
        [1.5, 2.5],
    ),
}


@pytest.mark.parametrize("name", CASES)
@pytest.mark.slow
def test_a_corner_is_as_in_xla(name):
    function, corner = CASES[name]
    engine, given = simd.vmap(function, fallback=False), np.float32([corner])
    engine(np.ones_like(given))
    np.testing.assert_allclose(engine(given)[0], jax.jit(function)(given[0]), rtol=1e-4)


def test_a_loop_within_one_that_never_begins_does_not_run():
    engine = simd.vmap(
        lambda x: lax.while_loop(lambda v: v > 0, lambda v: v - doubled(x), x), always=True
    )
    assert engine(np.float32([1])) == -15 and engine(np.float32([0])) == 0


def test_weak_types_promote_as_in_jax():
    ours, theirs = (
        vmap(lambda x: (x * jnp.uint8(2), x + 1))(jnp.full(2, 200))
        for vmap in (lambda f: simd.vmap(f, always=True), jax.vmap)
    )
    assert list(map(jax.typeof, ours)) == list(map(jax.typeof, theirs)) and ours[0][0] == 144


@pytest.mark.slow
def test_ctrl_c_stops_a_loop_that_never_ends_and_a_run_is_saved():
    script = """if True:
        import os, signal, threading, jax, nichekit
        from nichekit_tasks import simd
        signal.signal(signal.SIGINT, signal.default_int_handler)
        def spin(x):
            inner = lambda v: jax.lax.while_loop(lambda w: w > 5, lambda w: w + 1, v)
            return jax.lax.while_loop(lambda v: v > 5, inner, x[0]), x
        def watch(row):
            threading.Timer(1, os.kill, (os.getpid(), signal.SIGINT)).start()
        task = nichekit.function_task(spin, 1, vmap=lambda f: simd.vmap(f, always=True))
        leap = lambda key, population, count: population.genotypes + 9
        sizes = {"population_size": 4, "batch_size": 4}
        try:
            nichekit.run(task, "ga", leap, observers=[watch], metrics=[], **sizes)
        except KeyboardInterrupt as stop:
            print("saved", nichekit.load(stop.folder).metrics["generation"])"""
    process = start("-c", script)
    try:
        assert process.communicate(timeout=120)[0].endswith("saved [0]\n")
    finally:
        process.kill()


def test_zero_over_a_choice_between_zero_and_nan_is_nan(monkeypatch):
    monkeypatch.setattr("nichekit_tasks.simd.check.mismatch", lambda *_: "")
    engine = simd.vmap(lambda x: 0 / jnp.where(x > 0, 0 * jnp.tanh(x), jnp.nan) + x, fallback=False)
    assert np.isnan(engine(np.float32([1, 2]))).all()
