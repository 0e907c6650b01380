"""The CUDA back end's code: on the CPU against XLA, and through NVIDIA's assembler."""

import re
import subprocess

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from benchmarks import absent_card
from jax import lax

import nichekit_tasks
import stand_in_card
from nichekit_tasks import simd
from nichekit_tasks.simd.cuda import launch, ptx
from nichekit_tasks.simd.operations import LIBRARY

KEY = jax.random.key(0)
FIELD = np.float32(np.random.default_rng(0).random((9, 7)))
needs_the_toolkit = pytest.mark.skipif(not absent_card.is_installed(), reason="make .venv/cuda")


def wander(x, own_table, count):
    """It reads constant, given and computed tables, keeps records, and loops for a while."""

    def step(place, push):
        cell = (7 * place).astype(int) % 7
        mixed = jnp.concatenate([own_table[:3], place, jnp.array([0.5, 0.25])])
        moved = place + jnp.asarray(FIELD)[cell[0], cell[1]] * own_table[cell[0]] + push
        return (moved + mixed[cell[1]]) % 1, moved

    last, trail = lax.scan(step, x, own_table[:5])
    grown = lax.while_loop(lambda c: c[0] < count, lambda c: (c[0] + 1, 1.5 * c[1]), (0, last))
    return trail, grown, count > 2, x, 1.0


def wanderers(count):
    random = np.random.default_rng(count)
    floats = [np.float32(random.random((count, size))) for size in (2, 7)]
    return *floats, random.integers(0, 6, count, "i4")


def assert_close(ours, theirs, tolerance=1e-5):
    for one, other in zip(*map(jax.tree.leaves, (ours, theirs)), strict=True):
        assert one.dtype == other.dtype
        np.testing.assert_allclose(one, other, rtol=tolerance, atol=tolerance)


@pytest.mark.parametrize("count", [1, 33])
def test_a_kernel_gives_what_xla_gives_at_any_batch_size(count):
    with stand_in_card.in_use():
        ours = simd.vmap(wander, fallback=False)(*wanderers(count))
    assert_close(ours, jax.vmap(wander)(*wanderers(count)))


def test_under_vmap_it_is_still_one_kernel():
    nested = [x.reshape(3, 5, *x.shape[1:]) for x in wanderers(15)]
    with stand_in_card.in_use():
        compiled = jax.jit(jax.vmap(simd.vmap(wander, fallback=False))).lower(*nested)
    assert compiled.as_text().count("custom_call @xla_ffi_python_cpu_callback") == 1
    assert_close(compiled.compile()(*nested), jax.vmap(jax.vmap(wander))(*nested))


def test_only_a_thread_whose_assumptions_fail_takes_the_careful_pass():
    def function(x):
        return x[0] * 0 + x[1], jnp.sin(x[2])

    given = np.float32([[1, 2, 3], [np.inf, 2, 3], [1, 2, 1e20]])
    with stand_in_card.in_use():
        ours = simd.vmap(function, fallback=False)(given)
    np.testing.assert_array_equal(ours[0], [2, np.nan, 2])
    np.testing.assert_allclose(ours[1], np.sin(given[:, 2]), rtol=1e-6)


@pytest.mark.parametrize("name", ["maze", "walker", "ant"])
@pytest.mark.slow
def test_a_bundled_tasks_kernel_agrees_with_xla(name, monkeypatch):
    settings = {"steps": 70} if name == "maze" else {"steps": 10, "engine": "xla"}
    make = getattr(nichekit_tasks, name)
    genotypes = (task := make(**settings)).init(KEY, 40)
    theirs = jax.jit(task.evaluate)(KEY, genotypes)
    if name == "maze":
        monkeypatch.setattr(lax, "platform_dependent", lambda *x, cuda, **others: cuda(*x))
    else:
        settings["engine"] = "simd"
    with stand_in_card.in_use():
        lowered = jax.jit(make(**settings).evaluate).lower(KEY, genotypes)
    assert "callback" in lowered.as_text()
    ours = lowered.compile()(KEY, genotypes)
    assert np.isclose(ours.fitness, theirs.fitness, rtol=1e-3, atol=1e-5).mean() > 0.9
    assert np.isclose(ours.descriptors, theirs.descriptors, atol=1e-3).mean() > 0.9


def ptx_of(function, *arguments):
    codes, call_kernel = [], launch.call_kernel
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("CUDA_HOME", str(absent_card.TOOLKIT))
        patch.setattr(launch, "call_kernel", lambda *x: codes.append(x[0]) or call_kernel(*x))
        text = jax.jit(function).trace(*arguments).lower(lowering_platforms=("cuda",)).as_text()
    assert text.count("__gpu$xla.gpu.ptx") == 1 and "stablehlo.while" not in text
    return codes[0].ptx


def spilled_bytes(text, card, folder):
    """Assembles the kernel, and returns what its optimistic pass stores for lack of registers."""
    (folder / "kernel.ptx").write_text(text)
    command = [absent_card.TOOLKIT / "bin/ptxas", "-v", f"-arch={card}", "kernel.ptx"]
    said = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=True).stderr
    return int(re.search(rf"properties for {launch.ENTRY}\s.*?(\d+) bytes spill stores", said)[1])


@needs_the_toolkit
@pytest.mark.parametrize(("name", "most"), [("maze", 0), ("walker", 200), ("ant", 1200)])
@pytest.mark.slow
def test_it_assembles_for_two_generations_of_cards_with_few_spills(name, most, tmp_path):
    task = getattr(nichekit_tasks, name)()
    text = ptx_of(task.evaluate, KEY, jax.eval_shape(lambda: task.init(KEY, 64)))
    # An instruction with no rounding mode could be fused with another, as each card sees fit.
    assert not re.search(r"\s(add|sub|mul)(\.ftz)?\.f32", text[text.index(".entry") :])
    assert ".ftz.f32" in text and not re.search(
        r"setp\.\w+\.f32", text
    )  # denormals are 0, as on a CPU
    for card in ("sm_80", "sm_90"):
        assert spilled_bytes(text, card, tmp_path) <= most


@needs_the_toolkit
def test_every_function_of_the_c_library_comes_from_libdevice(tmp_path):
    def function(x):
        unary = (jnp.sin, jnp.cos, lax.sinh, lax.cosh, lax.asinh, lax.acosh, lax.atanh, lax.cbrt)
        unary += (lax.exp2, lax.erf, lax.erfc)
        return [f(x[0]) for f in unary], x[0] ** x[1], lax.rem(x[0], x[1])

    text = ptx_of(simd.vmap(function, fallback=False), np.ones((3, 2), "f4"))
    assert all(re.search(rf"\.func .* {name}\(", text) for name in LIBRARY)
    assert ".extern" not in text and spilled_bytes(text, "sm_80", tmp_path) == 0


def test_without_libdevice_it_says_so_and_uses_xla(monkeypatch, caplog):
    monkeypatch.setattr(ptx, "_libdevice", ptx._libdevice.__wrapped__)
    monkeypatch.setattr(ptx.Path, "exists", lambda path: False)
    traced = jax.jit(simd.vmap(lambda x: jnp.sinh(3 * x))).trace(np.ones(3, "f4"))
    assert "custom_call" not in traced.lower(lowering_platforms=("cuda",)).as_text()
    assert len(caplog.records) == 1 and "libdevice" in caplog.text
