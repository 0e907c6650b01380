"""Products as loops, tables as gathers, and the choice to leave a function to XLA."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from nichekit_tasks import simd
from nichekit_tasks.simd import scalars
from nichekit_tasks.simd.scalars import products

RNG = np.random.default_rng(0)
FIELD = RNG.normal(size=(9, 11)).astype("f4")


def normal(*shape):
    return RNG.normal(size=(19, *shape)).astype("f4")


def nodes(function, *args):
    graph = scalars.read(jax.make_jaxpr(function)(*(x[0] for x in args)))
    return [node.op for node in graph.nodes if node.op not in ("input", "const", "slice")]


@pytest.mark.slow
def test_large_products_are_loops_with_the_very_sums_of_unrolled_ones(monkeypatch):
    def function(x, weights, stack):
        def step(carry):
            return carry[0] + 1, jnp.tanh(carry[1] @ weights / 6)

        last = lax.while_loop(lambda c: c[0] < 3 * abs(x[0]), step, (0, x))[1]
        fixed, whole = (
            np.sin(np.arange(1600, dtype="f4")).reshape(40, 40) + 2,
            (9 * stack).astype(int),
        )
        return last, fixed @ x, jnp.einsum("bij,bkj->bik", stack, stack), whole[0] @ whole[1].T

    args = normal(40), normal(40, 40), normal(2, 7, 20)
    args[1][3, 5, 7], args[0][4, 2] = np.nan, np.inf
    looped, size = simd.vmap(function, fallback=False)(*args), len(nodes(function, *args))
    for ours, theirs in zip(looped, jax.vmap(function)(*args), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-4, atol=1e-4)
    monkeypatch.setattr(products, "_MOST_UNROLLED", 10**9)
    assert len(nodes(function, *args)) > 5 * size
    unrolled = simd.vmap(function, fallback=False)(*args)
    np.testing.assert_array_equal(looped[0], unrolled[0])


def test_a_sparse_product_stays_unrolled():
    assert "loop" not in nodes(lambda x: np.eye(64, dtype="f4") @ x, normal(64))


@pytest.mark.slow
def test_tables_are_read_as_in_xla_wherever_they_come_from_and_whatever_the_index():
    def function(i, own):
        def step(carry):
            count, grid = carry
            return count + 1, jnp.roll(grid, 1) + grid[i[0] + count, i[1]] / 8

        def inner(total, row):
            return total + (own * row[0])[i[0], i[1] - 1], own[i[1], i[0]]

        grid = lax.while_loop(lambda c: c[0] < i[1] % 5, step, (0, own))[1]
        fixed, keys = jnp.asarray(FIELD), jax.random.split(jax.random.key(1), 40)
        return (
            fixed[i[0], i[1]],
            (fixed > 0)[i[1], i[0]],
            jnp.arange(99, dtype="int8")[i],
            own.at[i[0], i[1]].get(mode="fill", fill_value=7),
            own.ravel()[i[0].astype("uint32")],
            lax.dynamic_slice(grid, (i[0], i[1]), (2, 3)),
            jnp.where(fixed > 0, own, 1)[i[1], i[0]],
            *lax.scan(inner, 0.0, jnp.tile(own, (8, 1))),
            jax.random.key_data(keys[i[0] % 40]),
            0 * own[i[0], i[1]],
        )

    places, tables = RNG.integers(-12, 12, (19, 2)).astype("i4"), normal(9, 11)
    places[:3], tables[2, 4, 4] = [[2**31 - 9, -(2**31)], [-(2**31), 2**31 - 1], [4, 4]], np.nan
    both = (
        vmap(function)(places, tables)
        for vmap in (lambda f: simd.vmap(f, fallback=False), jax.vmap)
    )
    for ours, theirs in zip(*both, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-5, atol=1e-5)
    assert len(nodes(lambda i: jnp.asarray(FIELD)[i[0], i[1]], places)) < 30


@pytest.mark.parametrize("always", [False, True])
def test_it_steps_aside_where_xla_is_clearly_faster(always, caplog):
    def writes(x):
        return lax.fori_loop(
            0, 999, lambda i, t: t.at[x[0].astype(int) + i].add(x[1]), jnp.zeros(300)
        )

    batched, x = simd.vmap(writes, always=always), normal(2)
    np.testing.assert_allclose(batched(x), jax.vmap(writes)(x), rtol=1e-5)
    assert batched.is_compiled(x) == always == (not batched.reasons) and not caplog.records


def test_it_steps_aside_for_less_work_than_its_call_costs():
    def swing(steps):
        return simd.vmap(lambda x: lax.fori_loop(0, steps, lambda _, x: x + jnp.sin(x), x))

    assert [swing(steps).is_compiled(normal(4)) for steps in (10, 1000)] == [False, True]
    batched, many = swing(10), np.ones((20_000, 4), "f4")
    np.testing.assert_allclose(batched(many)[:5], batched(many[:5]), rtol=1e-6)
    assert [batched.is_compiled(x) for x in (many, many[:5])] == [True, False]
