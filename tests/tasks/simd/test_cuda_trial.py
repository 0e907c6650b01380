"""A kernel's trial on its first card, and the choice that a run keeps, with a stand-in card."""

import json
import socket
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import nichekit
import stand_in_card
from nichekit_tasks import simd
from nichekit_tasks.simd.cuda import ptx, trial

X = np.float32(np.random.default_rng(0).random((5, 2)))
SIZES = {"population_size": 16, "batch_size": 8}


def swing(genes):
    end = jax.lax.fori_loop(0, 80, lambda _, x: x + 0.01 * jnp.tanh(genes - x), jnp.zeros(2))
    return -(end**2).sum(), end


def uses_the_kernel(batched):
    lowered = jax.jit(lambda x: batched(x)).lower(X)
    np.testing.assert_allclose(lowered.compile()(X)[1], jax.vmap(swing)(X)[1], rtol=1e-4)
    return "callback" in lowered.as_text()


@pytest.mark.parametrize(
    ("child", "reason"),
    [
        ("crashes", "ended with status -6"),
        ("refuses", "ended with status 1 (RuntimeError: CUDA_ERROR_INVALID_PTX)"),
        ("hangs", "took over 0.5 s"),
        ("is wrong", "differ from XLA's for 16 of 16"),
        ("is wrong when careful", "differ from XLA's for 16 of 16"),
        ("skips a block", "different results for the same individual"),
        ("slow", "took 3 times as long"),
    ],
)
@pytest.mark.slow
def test_a_crash_a_mismatch_or_a_loss_means_xla_with_one_warning(
    child, reason, caplog, monkeypatch
):
    monkeypatch.setattr(trial, "MOST_SECONDS", 0.5 if child == "hangs" else 120)
    with stand_in_card.in_use(child):
        batched = simd.vmap(swing)
        assert not uses_the_kernel(batched)
        jax.jit(batched).lower(X[:3])
    assert len(caplog.records) == 1 and reason in caplog.text


@pytest.mark.slow
def test_a_verdict_is_kept_but_a_crash_is_not(tmp_path, caplog):
    for child, expected in (("crashes", False), ("fast", True), ("crashes", True)):
        with stand_in_card.in_use(child, tmp_path / "cache"):
            assert uses_the_kernel(simd.vmap(swing, example=lambda: [X])) == expected
    assert len(caplog.records) == 1


@pytest.mark.slow
def test_always_excuses_a_loss_and_nothing_else():
    with stand_in_card.in_use("slow"):
        assert uses_the_kernel(simd.vmap(swing, always=True))
    with stand_in_card.in_use("crashes"), pytest.raises(simd.Unsupported, match="status -6"):
        simd.vmap(swing, fallback=False)(X)


def run_on(child, out, generations, **options):
    with stand_in_card.in_use(child, Path(f"cache-{child}")):
        task = nichekit.function_task(swing, 2, vmap=simd.vmap)
        result = nichekit.run(task, out=out, generations=generations, **SIZES, **options)
    return result, choice_in(out)


def choice_in(folder):
    (choice,) = json.loads(Path(folder, "run.json").read_text())["choices"].values()
    return choice


@pytest.mark.slow
def test_a_run_resumes_with_its_own_choice_whatever_the_clock_says_now(caplog):
    ends = {}
    for first, later, choice in (("fast", "slow", "kernel"), ("slow", "fast", "xla")):
        whole, _ = run_on(first, f"whole-{first}", 4)
        run_on(first, first, 2)
        caplog.clear()
        resumed, kept = run_on(later, first, 4, resume=True)
        assert kept == choice and not caplog.records
        np.testing.assert_array_equal(resumed.population.fitness, whole.population.fitness)
        assert choice_in(nichekit.load(first).save(f"copy-{first}")) == choice
        ends[choice] = whole.population.fitness
    assert not np.array_equal(*ends.values())  # so the choice does matter


@pytest.mark.slow
def test_a_run_that_began_with_a_kernel_goes_on_without_it_on_a_card_that_fails(caplog):
    run_on("fast", "run", 2)
    result, choice = run_on("crashes", "run", 4, resume=True)
    assert choice == "xla" and result.generation == 4
    assert len(caplog.records) == 1 and "will not go on exactly" in caplog.text


@pytest.mark.slow
def test_ctrl_c_in_a_trial_changes_no_choice():
    run_on("fast", "run", 2)
    with pytest.raises(KeyboardInterrupt):
        run_on("is interrupted", "run", 4, resume=True)
    assert choice_in("run") == "kernel"


@pytest.mark.slow
def test_a_run_whose_kernel_could_not_be_built_resumes_without_it():
    def refuse(source):
        raise simd.Unsupported("it needs libdevice")

    with stand_in_card.in_use("fast"), pytest.MonkeyPatch.context() as patch:
        patch.setattr(ptx, "compile_to_ptx", refuse)
        task = nichekit.function_task(swing, 2, vmap=simd.vmap)
        nichekit.run(task, out="run", generations=2, **SIZES)
    assert run_on("fast", "run", 4, resume=True)[1] == "xla"


CHOOSING = """
import sys, jax
address, index = sys.argv[1], int(sys.argv[2])
jax.distributed.initialize(address, 2, index, coordinator_bind_address=address)
import nichekit
def judge(genes):
    nichekit.kit.record_choice("way", str(index))
    return genes.sum(), genes
nichekit.run(nichekit.function_task(judge, 2), "ga", devices="all", generations=1, metrics=[])
"""


@pytest.mark.slow
def test_processes_that_choose_differently_stop_and_say_so():
    with socket.create_server(("127.0.0.1", 0)) as free:
        address = f"127.0.0.1:{free.getsockname()[1]}"
    commands = ([sys.executable, "-c", CHOOSING, address, index] for index in "01")
    for process in [subprocess.Popen(x, stderr=subprocess.PIPE, text=True) for x in commands]:
        assert "have chosen different ways" in process.communicate(timeout=120)[1]
