import ctypes
import mmap
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import nichekit
from commands import finish, start
from nichekit_tasks import simd
from nichekit_tasks.simd import approximations, kernel, machine, scalars
from nichekit_tasks.simd.runner import Runner

X = np.random.default_rng(0).normal(size=(37, 3)).astype("f4")


def chaos(x):
    """Two loops of each individual's own length, the first of which magnifies any rounding."""

    def step(carry):
        count, y = carry
        return count + 1, jnp.sin(3 * jnp.roll(y, 1) + x) * 2

    count, y = lax.while_loop(lambda c: c[0] < 300 * x[0], step, (0, x))
    halvings = lax.while_loop(lambda c: c[1] > 0.1, lambda c: (c[0] + 1, c[1] / 2), (0, y @ y))[0]
    return {"count": count, "y": y, "halvings": halvings}


def assert_close(ours, theirs):
    assert jax.tree.structure(ours) == jax.tree.structure(theirs)
    for own, xla in zip(jax.tree.leaves(ours), jax.tree.leaves(theirs), strict=True):
        assert own.dtype == xla.dtype
        np.testing.assert_allclose(own, xla, rtol=1e-4, atol=1e-5)


@pytest.mark.slow
def test_it_takes_pytrees_and_keys_and_works_under_every_transformation():
    def function(tree, key, flip):
        def step(total, row):
            return 0.9 * total + row * tree["x"], total.sum()

        last, totals = lax.scan(step, tree["x"], jax.random.normal(key, (70, 3)))
        return {"last": jnp.where(flip, -last, last), "rest": (totals, tree["n"] // 2, None, 1.5)}

    def loss(vmap, scale):
        return vmap(lambda x: jnp.tanh(scale * x).sum())(X).sum()

    def strict(function):
        return simd.vmap(function, fallback=False)

    args = ({"x": X, "n": np.arange(-18, 19)}, jax.random.split(jax.random.key(0), 37))
    expected = jax.jit(jax.vmap(function))(*args, flip=X[:, 0] > 0)
    assert_close(jax.jit(strict(function))(*args, flip=X[:, 0] > 0), expected)
    assert_close(strict(function)(*args, flip=X[:, 0] > 0), expected)
    assert_close(*(jax.value_and_grad(lambda s, v=v: loss(v, s))(0.5) for v in (strict, jax.vmap)))
    assert_close(jax.jit(lambda s: loss(strict, s))(0.5), loss(jax.vmap, 0.5))
    cosine = strict(jnp.cos)
    assert_close(jax.vmap(cosine, 1)(X), np.cos(X.T))
    assert_close(lax.scan(lambda x, _: (cosine(x), None), X, length=2)[0], np.cos(np.cos(X)))
    assert cosine(X[:0]).shape == (0, 3)
    with pytest.raises(ValueError, match="inconsistent sizes"):
        strict(jnp.add)(X, X[:2])


def test_a_result_depends_on_neither_lane_nor_batch_nor_threads():
    batched = simd.vmap(chaos, fallback=False)
    whole = batched(X)
    np.testing.assert_array_equal(whole["count"], np.ceil(300 * X[:, 0]).clip(0))
    for chosen in (np.arange(37)[::-1], np.array([3]), np.arange(300) * 7 % 37):
        np.testing.assert_equal(
            jax.device_get(batched(X[chosen])),
            jax.tree.map(lambda x, c=chosen: np.asarray(x)[c], whole),
        )
    compiled = kernel.Kernel.of(jax.make_jaxpr(chaos)(X[0]))
    np.testing.assert_array_equal(*(compiled(X.view("i4"), threads=count) for count in (1, 4)))


def test_a_lane_takes_another_individual_as_soon_as_its_own_has_ended():
    def count_to(end):
        return lax.while_loop(lambda i: i < end, lambda i: i + 1, 0)

    runner = Runner(
        machine.compile_for(machine.host(), scalars.read(jax.make_jaxpr(count_to)(0)), True)
    )
    lanes, (address, *rest), iterations = runner._layout.lanes, runner._phases[1], []
    phase = ctypes.CFUNCTYPE(None, ctypes.c_void_p)

    @phase
    def counted(buffer):
        words = np.ctypeslib.as_array(
            (ctypes.c_int32 * (lanes * len(runner._row))).from_address(buffer)
        )
        before = words.copy()
        phase(address)(buffer)
        iterations.append((words - before).max())

    runner._phases[1] = (ctypes.cast(counted, ctypes.c_void_p).value, *rest)
    ends = np.int32(([1000] + [2] * (lanes - 1)) * lanes)[:, None]
    np.testing.assert_array_equal(runner(ends, threads=1)[0], ends)
    # The short ones share ever fewer lanes. In lockstep, each of the batches would take 1000.
    assert 1000 <= sum(iterations) <= 1000 + sum(2 * lanes / free for free in range(1, lanes + 1))


@pytest.mark.parametrize("large", [False, True])
def test_a_dropped_product_with_zero_loses_no_nan_in_a_loop(large, monkeypatch):
    def function(x):
        def step(_, pair):
            return pair[0] * x[0], pair[1] + 0 * pair[0] + 0 / x[1]

        return lax.fori_loop(0, 200, step, (1.0, 1.0))[0 if large else 1 :]

    if large:  # where only what is needed for something else is computed
        monkeypatch.setattr("nichekit_tasks.simd.schedule._MOST_NODES_TO_WATCH_ALL", 0)
    result = simd.vmap(function, fallback=False)(np.float32([[0.5, 1], [10, 1], [0.5, 0]]))
    np.testing.assert_array_equal(result[-1], [1, np.nan, np.nan])


@pytest.mark.parametrize(
    ("function", "reason"),
    [
        (lambda x: lax.lgamma(x), "the primitive 'lgamma'"),
        (lambda x: x.astype("bfloat16") * 2, "the type bfloat16"),
        (lambda x: jnp.outer(jnp.tile(x, 300), jnp.tile(x, 300)).max(), "too large"),
        (lambda x: (jax.debug.callback(lambda: None), x)[1], "side effects"),
    ],
)
def test_it_falls_back_and_says_why_once(function, reason, caplog):
    batched = simd.vmap(function, always=True)
    for size in (2, 3):
        np.testing.assert_array_equal(batched(X[:size]), jax.vmap(function)(X[:size]))
    assert len(caplog.records) == 1 and reason in caplog.text
    with pytest.raises(simd.Unsupported, match=reason):
        simd.vmap(function, fallback=False)(X)


def test_64_bit_mode_and_other_devices_use_jax(caplog):
    batched = simd.vmap(jnp.sinh, always=True)
    text = jax.jit(batched).trace(X).lower(lowering_platforms=("tpu",)).as_text()
    assert "custom_call" not in text and not caplog.records
    with jax.enable_x64():
        assert batched(X.astype("f8")).dtype == "f8"
    assert "64-bit" in caplog.text


@pytest.mark.parametrize("under", [lambda f: f, jax.jit], ids=["eager", "jit"])
def test_wrong_code_is_caught_and_not_used(under, monkeypatch, caplog):
    def function(x):  # wrong only on inputs like these, and only after some iterations
        return lax.fori_loop(0, 100, lambda i, y: y + jnp.where(i > 3, jnp.expm1(x - 50), 0), x)

    monkeypatch.setattr(kernel, "_kernels", {})
    monkeypatch.setitem(approximations.FUNCTIONS, "expm1", lambda x: (x > -9).choose(x, -1.0))
    with pytest.raises(Exception, match="differ from XLA's"):
        jax.block_until_ready(under(simd.vmap(function, fallback=False))(X + 50))
    monkeypatch.setattr(kernel, "_kernels", {})
    assert_close(under(simd.vmap(function, always=True))(X + 50), jax.vmap(function)(X + 50))
    assert "differ from XLA's" in caplog.text


@pytest.mark.parametrize(
    ("processor", "mark"),
    [
        (machine.Processor("aarch64-unknown-linux-gnu"), (18, b"\xb7\x00")),
        (machine.Processor("arm64-apple-darwin", "apple-m1"), (4, b"\x0c\x00\x00\x01")),
        (machine.Processor("x86_64-unknown-linux-gnu", "x86-64"), (18, b"\x3e\x00")),
        (
            machine.Processor("x86_64-unknown-linux-gnu", "x86-64-v4", "+avx512f,+fma"),
            (18, b"\x3e\x00"),
        ),
    ],
)
def test_it_makes_code_for_other_processors(processor, mark):
    code = machine.compile_for(processor, scalars.read(jax.make_jaxpr(chaos)(X[0])), True)
    assert code.binary[mark[0] :].startswith(mark[1]) and b"phase3" in code.binary


@pytest.mark.slow
def test_a_second_process_neither_compiles_nor_checks_and_a_damaged_entry_heals():
    script = """if True:
        import sys, jax.numpy as jnp
        from nichekit_tasks.simd import check, machine, vmap
        if sys.argv[1] == "cached":
            machine.compile_for = check.reference = None
        print(vmap(lambda x: 2 * x, fallback=False)(jnp.arange(3)))"""
    for mode in ("fresh", "damaged", "cached"):
        for entry in Path("cache/simd").glob("*") if mode == "damaged" else ():
            entry.write_bytes(entry.read_bytes()[:-30])
        assert finish(start("-c", script, mode, JAX_COMPILATION_CACHE_DIR="cache")) == "[0 2 4]\n"


@pytest.mark.slow
def test_a_function_task_runs_on_the_engine():
    def function(genes, key):
        return -(genes**2).sum() + 0.01 * jax.random.normal(key), genes[:2]

    ours, theirs = (
        nichekit.run(
            nichekit.function_task(function, 3, vmap=vmap),
            "ga",
            generations=3,
            population_size=8,
            batch_size=8,
            metrics=[],
        )
        for vmap in (lambda f: simd.vmap(f, fallback=False), jax.vmap)
    )
    assert_close(ours.population, theirs.population)


@pytest.mark.skipif(sys.platform != "linux", reason="It lays out the address space as Linux does")
def test_code_loads_in_a_process_whose_address_space_is_full_of_holes():
    function = scalars.read(jax.make_jaxpr(lambda x: 3.3 * jnp.sinh(x))(1.0))
    code, held = machine.compile_for(machine.host(), function, True), []
    for _ in range(100):
        with mmap.mmap(-1, 4096):
            held += [mmap.mmap(-1, size, mmap.MAP_PRIVATE, 0) for size in [4096] * 20 + [3 << 30]]
        held.append(Runner(code))
    assert held[-1](np.float32([[1]]).view("i4"))[0].view("f4") == pytest.approx(3.3 * np.sinh(1))
