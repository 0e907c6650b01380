import contextlib
import json
import os
import pty
import re
import shlex
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from PIL import Image

import nichekit as library
from commands import SMALL, assert_same_population, assert_same_run, finish, nichekit, rows, start

MAZE = f"run maze dns -b maze.points=3 {SMALL} --generations 25 --seed 3"


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("runs") / "été"
    nichekit(f"{MAZE} --out {folder}")
    return folder


@pytest.mark.slow
def test_the_folder_holds_what_is_promised(folder):
    header = (folder / "metrics.csv").read_text().splitlines()[0]
    assert header.startswith("generation,evaluations,qd_score,coverage,max_fitness,")
    assert [(row["generation"], row["evaluations"]) for row in rows(folder)] == [
        (0, 8), (10, 88), (20, 168), (25, 208),
    ]  # fmt: skip
    record = json.loads((folder / "run.json").read_text())
    assert (record["format"], record["status"], record["versions"]["jax"]) == (
        4,
        "finished",
        jax.__version__,
    )
    with np.load(folder / "population.npz", allow_pickle=False) as population:
        assert population["fitness"].max() == np.float32(rows(folder)[-1]["max_fitness"])
        assert population["descriptors"].shape == (16, 6)
        assert population["genotypes/params/Dense_0/kernel"].shape == (16, 5, 8)
    page = (folder / "report.html").read_text()
    assert page.count('src="data:image/png') == 3 and "http" not in re.sub('"data:.*?"', "", page)
    assert all(
        line in (folder / "config.gin").read_text() for line in ("run.seed = 3", "dns.k = 3")
    )


@pytest.mark.slow
def test_the_seed_and_the_saved_config_each_repeat_the_run(folder):
    nichekit(f"run {folder}/config.gin --out again")
    assert_same_run(folder, "again")
    nichekit(f"{MAZE} --seed 4 --out other")
    assert rows("other") != rows(folder)


@pytest.mark.slow
def test_logging_and_checkpoints_never_change_a_run(folder):
    nichekit(f"{MAZE} -b run.log_every=1 -b run.checkpoint_seconds=0 --out often")
    assert_same_population(folder, "often")
    assert [row for row in rows("often") if row["generation"] in (0, 10, 20, 25)] == rows(folder)


@pytest.mark.slow
def test_an_earlier_run_is_never_overwritten(folder):
    before = (folder / "metrics.csv").read_text()
    assert "is not empty" in nichekit(f"run sphere --out {folder}", 2)
    assert (folder / "metrics.csv").read_text() == before
    for _ in range(2):
        nichekit(f"run sphere dns {SMALL}")
    assert sorted(os.listdir("runs")) == ["sphere-dns-seed0", "sphere-dns-seed0-2"]


@pytest.mark.slow
def test_a_loaded_population_evaluates_to_its_stored_fitness(folder):
    result = library.load(folder)
    again = result.task.evaluate(jax.random.key(9), result.population.genotypes)
    np.testing.assert_array_equal(again.fitness, result.population.fitness)
    np.testing.assert_array_equal(again.descriptors, result.population.descriptors)
    assert result.metrics["generation"].tolist() == [0, 10, 20, 25]


@pytest.mark.slow
def test_replay_animates_the_best_or_the_nearest(folder):
    population = library.load(folder).population
    target = ",".join(map(str, population.descriptors[5]))
    for option, index in (("", population.fitness.argmax()), (f"--descriptor {target}", 5)):
        assert f"Individual {index}:" in nichekit(f"replay {folder} {option}")
        assert Image.open(folder / f"replay-{index}.gif").n_frames == 125
    assert "must have shape (6,)" in nichekit(f"replay {folder} --descriptor 1,2", 2)
    assert "not a run folder" in nichekit("replay .", 2)


@pytest.mark.reports
@pytest.mark.slow
def test_users_text_stays_text_in_the_report():
    Path("rule.py").write_text(
        "import nichekit\n@nichekit.hookimpl\ndef nichekit_competitions():\n"
        "    return {'noted': lambda note='': lambda fitness, descriptors: fitness}"
    )
    nichekit(f"run sphere rule.py -b \"noted.note='<script>é'\" {SMALL} --out a")
    page = Path("a/report.html").read_text(encoding="utf-8")
    assert "&lt;script&gt;é" in page and "<script>" not in page


@pytest.mark.slow
def test_progress_is_a_bar_on_a_terminal_and_lines_elsewhere():
    plain = nichekit(f"run sphere dns {SMALL}")
    assert (
        re.search(r"^generation 20/20  qd_score .* coverage", plain, re.M) and "\x1b" not in plain
    )
    reader, terminal = pty.openpty()
    command = [sys.executable, "-m", "nichekit", *shlex.split(f"run sphere dns {SMALL}")]
    process = subprocess.Popen(command, stdout=terminal, env=os.environ | {"TERM": "xterm"})
    os.close(terminal)
    drawn = b""
    with contextlib.suppress(OSError):  # how a terminal says that its writer has gone
        while part := os.read(reader, 2**20):  # a slow run draws more than one read holds
            drawn += part
    shown = drawn.decode(errors="replace")
    assert process.wait() == 0
    assert "━" in shown and "qd_score" in shown


def test_help_does_not_import_jax():
    output = finish(start("-X", "importtime", "-m", "nichekit", "--help"))
    assert "Usage: nichekit" in output and not re.search(r"\| +(jax|numpy)\b", output)


def test_loading_plugins_imports_nothing_heavy():
    script = "import sys, nichekit.hooks.registry as r; r.Registry(); print(*sys.modules)"
    assert not {"brax", "qdax", "matplotlib", "flax"} & set(finish(start("-c", script)).split())


@pytest.mark.slow
def test_a_second_run_starts_from_the_compilation_cache(tmp_path):
    variables = {
        "JAX_COMPILATION_CACHE_DIR": "",
        "XDG_CACHE_HOME": str(tmp_path),
        "JAX_LOG_COMPILES": "1",
    }
    variables |= {"HOME": str(tmp_path), "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0"}
    line = ["-m", "nichekit", *shlex.split(f"run sphere ga {SMALL}")]
    first, second = (finish(start(*line, "--seed", seed, **variables)) for seed in (0, 1))
    hit = "cache hit for 'jit_advance'"
    assert hit not in first and hit in second


@pytest.mark.reports
@pytest.mark.slow
def test_a_notebooks_back_end_is_not_needed_and_a_failed_report_fails_no_run(monkeypatch):
    line = shlex.split(f"run sphere ga {SMALL} --out a")
    assert "Warning" not in finish(
        start("-m", "nichekit", *line, MPLBACKEND="module://absent.inline")
    )
    monkeypatch.setattr("nichekit_plugins.reports.figures.by_title", lambda result: 1 / 0)
    assert "reports.hooks: ZeroDivisionError" in nichekit(f"run sphere ga {SMALL} --out b")
    assert library.load("b").metrics["generation"][-1] == 20
