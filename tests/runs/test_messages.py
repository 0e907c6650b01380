"""A message speaks of what its reader typed, and a path means the same everywhere."""

import re
from pathlib import Path

import pytest

import nichekit
from commands import ROOT, SMALL, finish, start
from commands import nichekit as command

TASK = nichekit.function_task(lambda genes: (genes.sum(), genes[:2]), 4)
SIZES = {"population_size": 8, "batch_size": 4, "generations": 2, "metrics": []}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"out": ROOT / "docs"}, "Choose another `out`"),
        ({"generations": -1}, "^generations must be"),
        ({"devices": 99}, "^devices is 99"),
        ({"repeats": float("nan")}, "^`repeats` cannot be nan"),
        ({"bindings": {"dns.k": 3}}, "^`bindings` must be a list"),
        ({"bindings": ["dns.k=0"]}, "^The binding 'dns.k=0': dns.k must be"),
        ({"bindings": ["dns.ties=strict"]}, "The value cannot be read.*quotes round text"),
    ],
)
def test_python_hears_of_arguments_and_not_of_flags(options, message):
    with pytest.raises(nichekit.UserError, match=message) as caught:
        nichekit.run(TASK, **SIZES | options)
    assert not re.search(r"(^|\s)(-b|--\w+)|ast\.", str(caught.value))


def test_an_encoder_names_the_setting_that_gives_it_observations():
    assert "maze.observations=10" in command("run maze dns pca", 2)


def test_an_error_inside_a_built_in_function_points_at_the_users_line():
    from nichekit_plugins.competition import dominated_novelty

    with pytest.raises(nichekit.UserError, match=r"test_messages\.py, line"):
        nichekit.run(TASK, lambda fitness, descriptors: dominated_novelty(fitness, "text"), **SIZES)


@pytest.mark.slow
def test_a_tilde_is_the_home_folder_in_every_path(monkeypatch):
    monkeypatch.setenv("HOME", str(home := Path("home").absolute()))
    result = nichekit.run(TASK, "ga", out="~/mine", **SIZES)
    with pytest.raises(nichekit.UserError, match="`generations` is the new total"):
        nichekit.run(TASK, "ga", out="~/mine", resume=True, **SIZES | {"generations": 1})
    assert nichekit.run(TASK, "ga", initial="~/mine", **SIZES).best.fitness >= result.best.fitness
    nichekit.load(nichekit.load("~/mine").save("~/copy")).plot("~/plot.png")
    nichekit.Optimizer([[0.0]]).save("~/saved.npz")
    nichekit.Optimizer([[0.0]]).restore("~/saved.npz")
    (home / "rule.py").write_text(
        (ROOT / "examples/nichekit-shadow/nichekit_shadow/__init__.py").read_text()
    )
    command(f"run arm ~/rule.py {SMALL} --generations 0 --out=~/run")
    assert {"mine", "copy", "plot.png", "saved.npz", "run"} <= {
        path.name for path in home.iterdir()
    }
    assert not Path("~").exists()


def test_runs_with_no_folder_log_to_tensorboard_apart():
    for _ in range(2):
        nichekit.run(TASK, "ga", observers=["tensorboard"], **SIZES)
    assert len({path.parent for path in Path("tensorboard").rglob("events*")}) == 2


@pytest.mark.slow
def test_a_forked_child_is_told_to_spawn_and_only_if_jax_had_started():
    script = """if True:
        import multiprocessing, warnings, jax, nichekit
        warnings.simplefilter("ignore")
        def child():
            try:
                return len(nichekit.Optimizer([[0.0]]).ask())
            except nichekit.UserError as error:
                return "spawn" in str(error)
        for _ in range(2):
            with multiprocessing.get_context("fork").Pool(1) as pool:
                print(pool.apply_async(child).get(100), flush=True)
            jax.numpy.zeros(1)"""
    assert finish(start("-c", script)) == "1\nTrue\n"
