"""Random JAX programs over every primitive of the SIMD engine, with nested control flow.

A program works on two float vectors and two integer vectors. It passes each inexact result through
`blur`, with which a test can find the outputs that rounding alone may change.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from nichekit_tasks.simd import jaxprs

NEWER = ("log2", "one_minus_square", "fma", "fmuladd", "polynomial")  # than JAX 0.10
SPARSE = np.float32([[0, 1, 0], [0.3, 0, 0], [0, 0, -1]])
UNARY = """neg abs sign square sqrt rsqrt cbrt floor ceil round sin cos tan asin acos atan sinh cosh
    tanh asinh acosh atanh exp exp2 expm1 log log1p logistic erf erfc erf_inv stop_gradient"""
BINARY = "add sub mul div rem max min pow atan2"
WHOLE = """add sub mul div rem max min bitwise_and bitwise_or bitwise_xor shift_left
    shift_right_logical shift_right_arithmetic"""
COMPARISONS = "eq ne lt le gt ge"


def key_of(i):
    return jax.random.fold_in(jax.random.clone(jax.random.key(i[0])), i[1].astype("uint32"))


def definite(x):
    return jnp.outer(jnp.tanh(x), jnp.tanh(x)) + jnp.eye(3)


def whole(name, dtype):
    return lambda x, y, i, j: getattr(lax, name)(i.astype(dtype), j.astype(dtype))


STEPS = [
    *(lambda x, y, i, j, n=n: getattr(lax, n)(x) for n in UNARY.split()),
    *(lambda x, y, i, j, n=n: getattr(lax, n)(x, y) for n in BINARY.split()),
    *(lambda x, y, i, j, n=n: getattr(lax, n)(x, y) for n in COMPARISONS.split()),
    *(whole(n, t) for n, t in zip(WHOLE.split(), ["i4", "u4", "i1", "u2"] * 4, strict=False)),
    *(whole(n, t) for n in ("div", "rem", "lt", "max") for t in ("i4", "u4")),
    # Masks, zeros and constants, which the engine simplifies.
    lambda x, y, i, j: x * (y > 0),
    lambda x, y, i, j: x * (y[0] > 0),
    lambda x, y, i, j: (i < j).astype(float) * x,
    lambda x, y, i, j: x * (1 - (i[0] > 0)),
    lambda x, y, i, j: x * jnp.where(y > 0, 1.0, 0.0),
    lambda x, y, i, j: SPARSE @ x + y,
    lambda x, y, i, j: jnp.cross(x, np.float32([0, 0, 1])),
    lambda x, y, i, j: 0 / x + y,
    lambda x, y, i, j: jnp.arctan2(0 - x, y),
    lambda x, y, i, j: -x * -y / -3,
    lambda x, y, i, j: jax.nn.relu(x) + jnp.minimum(y, 0),
    lambda x, y, i, j: lax.clamp(-1.0, x, y),
    lambda x, y, i, j: jnp.isclose(x, 0) | ~jnp.isfinite(y),
    lambda x, y, i, j: jnp.where(jnp.isnan(x), y, x),
    lambda x, y, i, j: jnp.stack([x[0] ** 3, x[1] ** -2, x[2] ** -2.0]),
    lambda x, y, i, j: jnp.float32(1.5) ** i.astype("uint32"),
    lambda x, y, i, j: jnp.log2(x),
    lambda x, y, i, j: jnp.polyval(y, x),
    # Further out, the slope of tanh is all rounding.
    lambda x, y, i, j: jax.grad(lambda v: (jnp.tanh(jnp.clip(v, -3, 3)) * v * y).sum())(x),
    # Types.
    *(lambda x, y, i, j, t=t: x.astype(t) for t in ("int32", "uint32", "int8", "bool")),
    *(lambda x, y, i, j, t=t: i.astype(t).astype(float) for t in ("int32", "uint32", "int16")),
    lambda x, y, i, j: (i & 0x3FFFFFFF).view(float),
    lambda x, y, i, j: -jnp.abs(i) // 3 + ~j % 7 + jnp.sign(i) + j**2,
    # Along an axis.
    # A product that is fused with a sum overflows later, as the manual says.
    lambda x, y, i, j: jnp.stack([x.sum(), x.prod(), x @ jnp.tanh(y)]),
    lambda x, y, i, j: jnp.stack([x.max(), y.min(), jnp.linalg.norm(x)]),
    lambda x, y, i, j: jnp.stack([(x > 0).all(), (i > 0).any(), jnp.bitwise_xor.reduce(y < 0)]),
    lambda x, y, i, j: jnp.stack([x.argmax(), y.argmin(), i.argmax()]),
    lambda x, y, i, j: jnp.cumsum(x) + jnp.cumprod(y),
    lambda x, y, i, j: lax.cummax(x) - lax.cummin(y, reverse=True),
    lambda x, y, i, j: jnp.sort(x),
    lambda x, y, i, j: jnp.lexsort((i, x)),
    lambda x, y, i, j: lax.top_k(jnp.r_[i, j], 3)[1],
    lambda x, y, i, j: jnp.searchsorted(jnp.sort(x), y) + jnp.searchsorted(jnp.sort(x), y, "right"),
    # Indices, which may be far out of range.
    lambda x, y, i, j: x[i],
    lambda x, y, i, j: x.at[i].get(mode="fill"),
    lambda x, y, i, j: x.at[i[0]].set(y[0]).at[j].add(y),
    lambda x, y, i, j: x.at[i].max(y).at[j].min(1.0),
    lambda x, y, i, j: i.at[j].multiply(3).at[i].subtract(1),
    lambda x, y, i, j: lax.dynamic_slice(jnp.r_[x, y], i[:1], (3,)),
    lambda x, y, i, j: lax.dynamic_update_slice(x, y[:2], j[:1]),
    lambda x, y, i, j: lax.select_n(jnp.clip(i, 0, 2), x, y, -x),
    # Layout.
    lambda x, y, i, j: jnp.tile(x, 2).reshape(3, 2).T[1, ::-1],
    lambda x, y, i, j: lax.pad(jnp.split(x, 3)[1], y[0], [(1, 1, 0)]),
    lambda x, y, i, j: jnp.stack(jnp.unstack(lax.optimization_barrier(jax.device_put(y.copy())))),
    # Solvers and random numbers.
    lambda x, y, i, j: jnp.linalg.cholesky(definite(x))[2],
    lambda x, y, i, j: lax.linalg.triangular_solve(definite(x), jnp.tanh(y)[None])[0],
    lambda x, y, i, j: jax.random.normal(jax.random.split(key_of(i))[1], (3,)),
    lambda x, y, i, j: jax.random.bits(jax.random.wrap_key_data(jax.random.key_data(key_of(j))), 3),
]


def program(seed, blur=lambda x: x):
    """A function of x, y, i and j. Programs with consecutive seeds share out all the steps."""
    deck = np.random.default_rng(seed // 10).permutation(len(STEPS))[seed % 10 :: 10].tolist()

    def simple(step, values):
        x, y, i, j = values
        new = STEPS[step](*values)
        if new.dtype == np.float32:
            return blur(new), x, i, j
        return x, y, new.astype("int32"), i

    def block(number, depth, values):
        random = np.random.default_rng(number)
        for _ in range(2):
            values = simple(random.integers(len(STEPS)), values)
        return flow(random, depth - 1, values) if depth else values

    def flow(random, depth, values):
        x, y, i, j = values
        first, second = (
            lambda v, number=number: block(number, depth, v)
            for number in random.integers(2**31, size=2)
        )

        def counted(carry, step):  # the loop in the branch ends only where the branch is taken
            def grow(v):
                return lax.while_loop(lambda c: c < 9, lambda c: 2 * c, v)

            return (
                first(carry[0]),
                lax.cond(step > 1, grow, jnp.abs, carry[1]) + (step == 1),
            ), None

        def recorded(carry, row):
            new = first((carry, y * row, i, j))
            return new[0], new[1][0]

        def waited():
            angle = jnp.floor(jnp.clip(jnp.nan_to_num(x[0]), -3e5, 3e5))
            end = lax.while_loop(lambda t: ~(blur(jnp.sin(t)) > 0.9), lambda t: t + 1, angle)
            return x.at[1].set(end - angle), y, i, j

        def angles(carry, _):  # only the last iteration's sine is needed
            return (carry[0] + 1, jnp.sin(carry[0]) * y), None

        choices = [
            lambda: lax.cond(x[0] > 0, first, second, values),
            lambda: lax.switch(i[0], [first, second, lambda v: v], values),
            lambda: lax.fori_loop(0, j[0] % 3, lambda _, v: first(v), values),
            lambda: lax.while_loop(
                lambda c: (c[0] < 3) & ~(c[1][0][0] > 1),
                lambda c: (c[0] + 1, first(c[1])),
                (0, values),
            )[1],
            lambda: (*lax.scan(recorded, x, y, reverse=bool(depth)), i, j),
            lambda: (lambda v, c: (v[0] + c, *v[1:]))(
                *lax.scan(counted, (values, 0.0), jnp.arange(3))[0]
            ),
            waited,
            lambda: (blur(lax.scan(angles, (jnp.floor(x), y), None, 70)[0][1]), x, i, j),
        ]
        return choices[random.integers(len(choices))]()

    def run(*given):
        random, values, seen = np.random.default_rng(seed), given, []
        for count, step in enumerate(deck, start=1):
            values = simple(step, values)
            values = flow(random, 1, values) if count % 5 == 0 else values
            seen += [values[0], values[2]]
            # Or all would soon be NaN.
            values = tuple(
                old if random.random() < 0.3 else new
                for old, new in zip(given, values, strict=True)
            )
        return seen

    return run


def primitives(closed):
    """The names of those that the engine meets in a jaxpr, at any depth."""
    for equation in getattr(closed, "jaxpr", closed).eqns:
        yield equation.primitive.name
        called = jaxprs.called_by(equation)
        for inner in (
            jax.extend.core.jaxprs_in_params(equation.params) if called is None else [called]
        ):
            yield from primitives(inner)
