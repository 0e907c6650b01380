"""Each primitive against JAX. The kernel is called directly, so that no fallback helps it."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from commands import ROOT
from nichekit_tasks.simd.kernel import Kernel
from nichekit_tasks.simd.scalars.interpreter import RULES
from nichekit_tasks.simd.words import pack, unpack
from programs import NEWER, primitives
from special_values import awkward

COUNT = 600


def by_kernel(function, *args):
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*(x[0] for x in args))
    rows = Kernel.of(closed)(np.asarray(jax.jit(pack)(args)))
    return jax.tree.unflatten(
        jax.tree.structure(shapes), jax.jit(lambda rows: unpack(rows, closed.out_avals))(rows)
    )


def assert_agree(function, *args, atol=0.0):
    # One at a time, since XLA's maximum of a large array passes over NaN.
    ours, theirs = (
        by_kernel(function, *args),
        jax.jit(lambda: lax.map(lambda x: function(*x), args))(),
    )
    for (path, own), xla in zip(
        jax.tree.leaves_with_path(ours), jax.tree.leaves(theirs), strict=True
    ):
        assert (own.dtype, own.shape) == (xla.dtype, xla.shape), path
        if own.dtype == np.float32:
            np.testing.assert_allclose(own, xla, rtol=2e-5, atol=atol + 1e-37, err_msg=str(path))
        else:
            np.testing.assert_array_equal(own, xla, err_msg=str(path))


def named(names, *args):
    return {name: getattr(lax, name)(*args) for name in names.split()}


def floats(a, b):
    unary = """neg abs sign square sqrt rsqrt cbrt floor ceil is_finite sin cos tan asin acos atan
        sinh cosh tanh asinh acosh atanh exp exp2 expm1 log log1p logistic erf erfc erf_inv"""
    return (
        named(unary, a),
        named("add sub mul div rem max min pow atan2 eq ne lt le gt ge", a, b),
        [lax.round(a, method) for method in lax.RoundingMethod],
        [a**power for power in (0, 1, 2, 3, -2, 2.0, 0.5, 1.5)],
        [jnp.maximum(a, c) for c in (0.0, np.nan)] + [jnp.minimum(c, a) for c in (1.0, np.inf)],
        [a.astype(t) for t in ("int32", "uint32", "int8", "uint16", "bool")],
        (lax.clamp(-1.0, a, b), jnp.log2(a), jnp.isclose(a, 0), jnp.isclose(a, b), jnp.mod(a, 3.0)),
        (
            a * 0,
            0 / a,
            0 * jnp.log(b),
            a - a,
            a / 4,
            -a * -b,
            a * (b > 0),
            jnp.abs(a).view("int32"),
        ),
    )


def integers(a, b):
    binary = """add sub mul div rem max min eq ne lt le gt ge bitwise_and bitwise_or bitwise_xor
        shift_left shift_right_logical shift_right_arithmetic"""
    return (
        named("neg sign square bitwise_not", a),
        named(binary, a, b),
        (jnp.abs(a), a**3, a // b, a % b, a // 3, a % 7, a * 0, lax.clamp(a, b, a + b)),
        [a.astype(t) for t in ("float32", "int32", "uint32", "int8", "uint8", "int16", "bool")],
        a.view(f"u{a.dtype.itemsize}"),
    )


def booleans(a, b):
    return (
        named("max min eq ne lt le gt ge bitwise_and bitwise_or bitwise_xor", a, b),
        (~a, a + b, a * b, a.astype(int), a.astype(float), jnp.where(a, b, ~b), 1 - a * 2.0),
    )


def layout(x, y):
    return (
        (x.T, x.reshape(2, 6), lax.reshape(x, (12,), (1, 0)), x[::-1, 1::2], x[None, :, None]),
        (jnp.concatenate([x, x[:0], x]), jnp.stack([y, y], 1), jnp.unstack(x), jnp.split(y, 2)),
        (jnp.tile(x, (2, 2)), jnp.broadcast_to(y, (2, 3, 4)), jnp.roll(y, 1), jnp.tril(x)),
        (lax.pad(x, y[0], [(1, -1, 1), (-2, 2, 2)]), jnp.diag(x), lax.stop_gradient(y), y.copy()),
        (lax.optimization_barrier(y), jax.device_put(y), x[:0].sum(0)),
    )


def along_an_axis(x):
    small = x.astype(float) if x.dtype == bool else x
    return (
        (
            x.max(0),
            x.min(),
            x.any(1),
            x.all(),
            x.argmax(1),
            x.argmin(0),
            jnp.bitwise_xor.reduce(x > 0),
        ),
        (lax.cummax(small, 1), lax.cummin(small, 0, reverse=True)),
        (jnp.sort(x), jnp.argsort(x, 0), jnp.lexsort(x), lax.top_k(small, 2)),
        jnp.searchsorted(jnp.sort(small[0]), small[1]),
        jnp.searchsorted(jnp.sort(small[0]), small[1], side="right"),
    )


def sums(x, y):
    return (
        (x.sum(0), x.sum(), x.prod(1), jnp.cumsum(x, 1), jnp.cumprod(y), x @ y, x.T @ x, y @ y),
        (jnp.einsum("ij,ij->i", x, x), jnp.outer(y, y), x @ jnp.eye(4, dtype=x.dtype)),
    )


def indexing(x, i):
    modes = ("fill", "clip", "drop")
    return (
        (x[i[0]], x[:, i], x[i, i[::-1]], x[i[0], 1:3], x[np.array([2, 0]), np.array([1, 3])]),
        [x.at[i].get(mode=mode) for mode in modes],
        jnp.take_along_axis(x, i[:, None], 1),
        lax.dynamic_slice(x, (i[0], i[1]), (2, 2)),
        lax.dynamic_update_slice(x, x[:2, :2] + 1, (i[0], i[1])),
        [x.at[i[0]].set(x[0] + 1, mode=mode) for mode in modes],
        (x.at[i].add(1), x.at[i, 1].max(0), x.at[:, i].min(0), x.at[i].multiply(2)),
        (x.at[1, 2].set(x[0, 0]), x.at[i].subtract(1), jax.ops.segment_sum(x, i, 2)),
        jax.vmap(lambda row, j: row.at[j].add(1))(x, i),
        lax.select_n(jnp.clip(i, 0, 2), x[0, :3], x[1, :3], x[2, :3]),
    )


def solving(x, y):
    square = x @ x.T + 3 * jnp.eye(3)
    solve = lax.linalg.triangular_solve
    flags = [
        dict(zip(("left_side", "lower", "transpose_a", "unit_diagonal"), f, strict=True))
        for f in np.ndindex(2, 2, 2, 2)
    ]
    return (
        (jnp.linalg.cholesky(square), jnp.linalg.cholesky(-square)),
        jax.scipy.linalg.solve(square, y[:3], assume_a="pos"),
        [solve(square, x[:, :3], **{k: bool(v) for k, v in flag.items()}) for flag in flags],
        jax.grad(lambda y: (jnp.tanh(x @ y) * y[:3]).sum())(y),
        [getattr(lax, name)(y, y, y) for name in ("fma", "fmuladd") if hasattr(lax, name)],
        jnp.polyval(y, x),
        jnp.linalg.inv(jnp.eye(4) * 2) @ y,  # a primitive with no rule, on constants
    )


def randomness(seed):
    key = jax.random.fold_in(jax.random.key(seed), 7)
    keys = jax.random.split(jax.random.clone(key), (2, 3))
    return (
        jax.random.key_data(keys.T[seed % 3]),
        jax.random.split(jax.random.PRNGKey(seed)),
        (jax.random.bits(key, (3,), "uint8"), jax.random.randint(key, (2,), -5, 9)),
        (jax.random.uniform(key, (2, 2)), jax.random.normal(keys[1, 1], (3,))),
        (jax.random.bernoulli(key), jax.random.categorical(key, jnp.arange(4.0))),
        jax.random.permutation(key, 5),
    )


def mild(seed, *shape):
    return np.random.default_rng(seed).normal(size=(COUNT, *shape)).astype("f4")


def pair(dtype, *shapes):
    return [awkward(seed, dtype, COUNT, *shape) for seed, shape in enumerate(shapes or ((), ()))]


def tame(x):
    return np.where(np.abs(x) < 100, x.round(), np.where(np.isfinite(x), 1, x)).astype(x.dtype)


INDICES = np.random.default_rng(0).integers(-6, 7, (COUNT, 3), "i4")
CASES = {
    "floats": (floats, pair("f4")),
    **{f"integers-{t}": (integers, pair(t)) for t in ("i4", "u4", "i1", "u2")},
    "booleans": (booleans, pair("?")),
    "layout": (layout, pair("f4", (3, 4), (4,))),
    **{f"axis-{t}": (along_an_axis, pair(t, (3, 4))) for t in ("f4", "i4", "u4", "?")},
    "sums-f4": (sums, [tame(x) for x in pair("f4", (3, 4), (4,))]),
    "sums-i4": (sums, pair("i4", (3, 4), (4,))),
    **{f"indexing-{t}": (indexing, [*pair(t, (3, 4)), INDICES]) for t in ("f4", "i4")},
    "solving": (solving, [mild(0, 3, 4) / 2, mild(1, 4)]),
    "randomness": (randomness, pair("i4", ())),
}


@pytest.mark.parametrize("name", CASES)
@pytest.mark.slow
def test_primitives_agree_with_jax(name):
    function, args = CASES[name]
    assert_agree(function, *args, atol=1e-5 if name == "solving" else 0)


def test_every_rule_is_among_those_cases():
    traced = (jax.make_jaxpr(f)(*(x[0] for x in args)) for f, args in CASES.values())
    tried = {name for closed in traced for name in primitives(closed)}
    assert RULES.keys() - tried <= {name for name in NEWER if not hasattr(lax, f"{name}_p")}


@pytest.mark.slow
def test_approximations_are_as_close_as_the_manual_says():
    from scipy import special

    page = (ROOT / "docs/simd.md").read_text(encoding="utf-8")
    stated = {
        name: float(error)
        for names, error in re.findall(r"^\| (`\w+`(?:, `\w+`)*) \| ([\d.]+) \|", page, re.M)
        for name in re.findall(r"\w+", names)
    }
    random, size = np.random.default_rng(0), 400_000
    wide = random.choice([-1, 1], size) * 10 ** random.uniform(-30, 30, size)
    x, y = np.float32([np.r_[wide, random.uniform(-4, 4, size), random.normal(size=size) * 30]] * 2)
    y = random.permutation(y)
    exact = {"erf_inv": special.erfinv, "logistic": special.expit}
    ours = by_kernel(
        lambda x, y: {n: getattr(lax, n)(*[x, y][: 1 + (n == "atan2")]) for n in stated}, x, y
    )
    assert len(stated) >= 13
    for name, found in ours.items():
        with np.errstate(all="ignore"):
            right = (exact.get(name) or getattr(np, name))(
                *np.float64([x, y])[: 1 + (name == "atan2")]
            )
            normal = (np.abs(right) > 1e-37) & (np.abs(right) < 3e38)
            units = np.abs(np.float64(found) - right) / np.spacing(np.abs(right).astype("f4"))
        assert units[normal].max() <= stated[name], name
        print(name, units[normal].max())


def test_a_remainder_is_exact():
    random = np.random.default_rng(0)
    y = np.float32(random.choice([-1, 1], 30_000) * 10 ** random.uniform(-9, 9, 30_000))
    whole = np.float32(np.round(10 ** random.uniform(0, 9, len(y)))) * y
    x = np.stack([np.nextafter(whole, 0), -whole, whole * np.float32(0.37)]).ravel()
    x, y = np.r_[x, np.float32([1, 1, np.inf])], np.r_[y, y, y, np.float32([0, np.inf, 1])]
    with np.errstate(invalid="ignore"):
        np.testing.assert_array_equal(by_kernel(lax.rem, x, y), np.fmod(x, y))


def composition(seed):
    """A random function of two float vectors and an integer, with nested control flow."""

    def grow(random, x, y, i, depth):
        def inner(x, y, i, seed=random.integers(2**31)):  # noqa: B008
            return grow(np.random.default_rng(seed), x, y, i, depth - 1)

        constant = np.float32(random.choice([0, 0, 1, -1, 0.3], (3, 3)))
        steps = [
            lambda: (x * y - y, x, i),
            lambda: (constant @ x + y, y * constant[0], i + 1),
            lambda: (jnp.sin(x), jnp.tanh(y) - x, i * 3 % 7),
            lambda: (jnp.where(i > 1, y, -x), jnp.maximum(x, y), i - 4),
            lambda: (x.at[i].add(y[0]), y[(i + np.arange(3)) % 3], i // 2),
            lambda: (jnp.cross(x, y), x / (1 + y * y), i),
            lambda: (jnp.zeros(3), x + y, i),
            lambda: (x, x, i),
            lambda: lax.cond(i % 2 == 0, inner, lambda x, y, i: (y, x, -i), x, y, i),
            lambda: lax.fori_loop(0, i % 4, lambda _, c: inner(*c), (x, y, i)),
            lambda: lax.scan(lambda c, row: (inner(c[0] + row, *c[1:]), 0), (x, y, i), constant)[0],
            lambda: (
                lax.scan(
                    lambda c, a: ((new := inner(c * a, y, i))[0], new[1].sum()), x, y, reverse=True
                )[1],
                x,
                i,
            ),
        ]
        for _ in range(4 if depth else 3):
            x, y, i = steps[random.integers(len(steps) if depth else 8)]()
            x, y = (jnp.where(jnp.isfinite(v), jnp.clip(v, -1, 1), v) for v in (x, y))
        return x, y, i

    return lambda x, y, i: grow(np.random.default_rng(seed), x, y, i, 2)


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.slow
def test_random_compositions_agree_with_jax(seed, monkeypatch):
    monkeypatch.setattr("nichekit_tasks.simd.scalars.interpreter._MOST_UNROLLED", seed % 2 * 400)
    x, y = mild(seed, 3)[:100], mild(seed + 100, 3)[:100]
    x[::9, 0], y[::11, 1] = np.nan, np.inf
    assert_agree(composition(seed), x, y, INDICES[:100, 0], atol=2e-4)
