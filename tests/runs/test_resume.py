import errno
import json
import os
import shlex
import shutil
import signal
import time
from pathlib import Path

import numpy as np
import pytest

import nichekit as library
from commands import ROOT, SMALL, assert_same_run, finish, nichekit, rows, start
from nichekit.store.folder import RunFolder

# A stateful competition, an encoder and a QDax emitter, with a saboteur that strikes on request.
PLUGIN = """
import dataclasses, functools, os, signal, time
import nichekit
from nichekit_tasks import arm

def watched():
    task = arm(4)
    def evaluate(key, genes):
        return task.evaluate(key, genes)._replace(extras={"observations": genes})
    return dataclasses.replace(task, evaluate=evaluate)

def emitter():
    from nichekit_plugins.qdax import from_emitter
    from qdax.core.emitters.mutation_operators import isoline_variation
    from qdax.core.emitters.standard_emitters import MixingEmitter
    vary = functools.partial(isoline_variation, iso_sigma=0.05, line_sigma=0.1)
    return from_emitter(MixingEmitter(None, vary, 1.0, 8))

@nichekit.hookimpl
def nichekit_tasks(): return {"watched": watched}
@nichekit.hookimpl
def nichekit_reproductions(): return {"emitter": emitter}

@nichekit.hookimpl
def nichekit_observe(row, folder):
    how, _, when = os.environ.get("STRIKE", "").partition(" ")
    if when != str(row["generation"]):
        return
    if how == "mid-write":
        def cut_short(descriptor):
            os.ftruncate(descriptor, 100)
            with open(folder / "metrics.csv", "a") as file:
                file.write("999,12")
            os.kill(os.getpid(), signal.SIGKILL)
        os.fsync = cut_short
    else:
        os.kill(os.getpid(), getattr(signal, how))
"""
STATEFUL = f"run parts.py threshold_elites_csc mlp_autoencoder {SMALL} --generations 45"
STATEFUL += " -b mlp_autoencoder.steps=3 -b run.checkpoint_seconds=0 -b run.log_every=5"


@pytest.fixture(scope="module")
def plain(tmp_path_factory):
    folder = tmp_path_factory.mktemp("runs") / "plain"
    nichekit(f"run sphere ga {SMALL} -b run.checkpoint_seconds=0 --out {folder}")
    return folder


@pytest.fixture
def run(plain):
    return shutil.copytree(plain, Path("run"))


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.mark.slow
def test_a_run_that_is_killed_again_and_again_ends_as_an_unbroken_one(monkeypatch):
    Path("parts.py").write_text(PLUGIN)
    nichekit(f"{STATEFUL} --out whole")
    line = f"{STATEFUL} --out broken"
    for strike in ("SIGKILL 0", "mid-write 15"):
        finish(start("-m", "nichekit", *shlex.split(line), STRIKE=strike), -signal.SIGKILL)
        line = "resume broken"
    Path("parts.py").unlink()
    for strike, status in (("SIGTERM 25", 143), ("SIGINT 35", 130)):
        monkeypatch.setenv("STRIKE", strike)
        assert "Stopped and saved. To go on: nichekit resume broken" in nichekit(line, status)
        assert json.loads(Path("broken/run.json").read_text())["status"] == "interrupted"
    nichekit(line)
    assert_same_run("whole", "broken")


@pytest.mark.slow
def test_extending_a_finished_run_gives_the_longer_run(run):
    nichekit("resume run --generations 25")
    nichekit("resume run --generations 40")
    nichekit(f"run sphere ga {SMALL} --generations 40 --out long")
    assert_same_run("run", "long")
    assert "has done 40 generations" in nichekit("resume run --generations 30", 2)


@pytest.mark.slow
def test_a_damaged_checkpoint_falls_back_to_the_one_before(run, plain):
    newest = max(run.glob("checkpoint/*.npz"))
    data = bytearray(newest.read_bytes())
    data[len(data) // 2] ^= 0xFF
    newest.write_bytes(data)
    assert "is damaged" in nichekit("resume run")
    assert_same_run(run, plain)


def replace_in(path, old, new):
    path.write_text(path.read_text().replace(old, new))


FAULTS = {
    "No earlier checkpoint is whole": lambda run: [
        file.write_bytes(file.read_bytes()[:500]) for file in run.glob("checkpoint/*.npz")
    ],
    "Upgrade nichekit": lambda run: replace_in(run / "run.json", '"format": 4', '"format": 5'),
    "run.json is damaged": lambda run: (run / "run.json").write_text("{"),
    "No installed plugin is named 'gone'": lambda run: replace_in(
        run / "config.gin", "@ga", "@gone"
    ),
    "does not fit": lambda run: replace_in(
        run / "config.gin", "dimensions = 100", "dimensions = 9"
    ),
}


@pytest.mark.parametrize("message", FAULTS)
def test_a_fault_is_named_and_changes_nothing(run, message):
    FAULTS[message](run)
    before = contents(run)
    assert message in nichekit("resume run --generations 30", 2)
    assert contents(run) == before


def test_a_second_process_is_turned_away(run):
    with RunFolder(run).locked():
        assert "Another process" in finish(start("-m", "nichekit", "resume", "run"), 2)


def test_a_full_disk_leaves_the_last_good_state(run, monkeypatch):
    def full(file, **arrays):
        file.write(b"half")
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    checkpoints = contents(run / "checkpoint")
    with monkeypatch.context() as patch:
        patch.setattr(np, "savez", full)
        assert "No space left" in nichekit("resume run --generations 40", 2)
    assert contents(run / "checkpoint") == checkpoints
    nichekit("resume run")
    assert [row["generation"] for row in rows(run)] == [0, 10, 20, 30, 40]


def test_checkpoints_follow_the_clock(monkeypatch):
    ticks = iter(range(0, 10**6, 25))
    monkeypatch.setattr("nichekit.runs.journal.time", type("Clock", (), {
        "monotonic": lambda: next(ticks), "process_time": time.process_time,
    }))  # fmt: skip
    saved = []
    monkeypatch.setattr("nichekit.store.checkpoint.save", lambda _, at, *rest: saved.append(at))
    nichekit(f"run sphere ga {SMALL} -b run.log_every=1 --generations 12")
    assert saved[-1] == 12 and 3 <= len(saved) <= 6


@pytest.mark.parametrize(
    "stored", sorted(ROOT.glob("tests/format-*/run-*")), ids=lambda p: f"{p.parent.name}-{p.name}"
)
@pytest.mark.slow
def test_a_stored_run_opens_and_resumes(stored):
    shutil.copytree(stored, "old")
    result = library.load("old")
    assert result.population.fitness.max() == np.float32(rows(stored)[-1]["max_fitness"])
    nichekit("resume old --generations 30")
    assert rows("old")[:-1] == rows(stored) and rows("old")[-1]["generation"] == 30
    assert rows("old")[-1]["max_fitness"] >= rows(stored)[-1]["max_fitness"] - 0.01  # for noise
    assert (result.corrected is not None) == (stored / "corrected.npz").exists()


def test_a_format_1_population_gains_ids_that_no_later_birth_repeats():
    shutil.copytree(ROOT / "tests/format-1/run-arm", "old")
    own = library.load("old").population
    assert own.ids.tolist() == list(range(16)) and {*own.born, *own.parents.ravel()} == {-1}
    nichekit("resume old --generations 22")
    own, record = library.load("old").population, json.loads(Path("old/run.json").read_text())
    assert len(set(own.ids)) == 16 and set(own.ids[own.born > 0] // 8) == {21, 22}
    assert (record["format"], rows("old")[-1]["evaluations"]) == (4, 23 * 8)
    assert "dns.ties = 'strict'" in Path("old/config.gin").read_text()


@pytest.mark.slow
def test_a_spreadsheet_that_locks_the_metrics_loses_nothing(plain, monkeypatch):
    def locked(real):
        def call(path, *args, **options):
            if "metrics.csv" in path.name and args and args[0] != "rb":
                raise PermissionError(errno.EACCES, "Permission denied")
            return real(path, *args, **options)

        return call

    shutil.copytree(plain, "run")
    with monkeypatch.context() as patch:
        patch.setattr(Path, "open", locked(Path.open))
        assert nichekit("resume run --generations 40").count("Warning") == 1
    assert len(rows("run")) == 3 and len(library.load("run").metrics["generation"]) == 5
    nichekit("resume run")
    assert len(rows("run")) == 5


def test_a_format_4_run_of_objects_opens_with_its_keys_tuples_and_names():
    result = library.load(ROOT / "tests/format-4/python-objects")
    best = result.nearest({"drag": 0, "mass": 1})
    assert best.genotype == {"part": {0: (3, 4)}}
    assert best.extras == {"val/loss": 0.5, "info": {}, "odd": {3: "é"}}
