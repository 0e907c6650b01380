"""One record says whether two runs are the same, and each way in acts on it."""

import functools
import hashlib
import json
from pathlib import Path

import numpy as np
import pytest

import nichekit
from commands import SMALL
from commands import nichekit as command
from nichekit.experiments import Provenance, RunSpec
from nichekit.store import walker
from nichekit_plugins.reproduction import gaussian, mix

RULE = """
import nichekit

@nichekit.hookimpl
def nichekit_competitions():
    return {"theirs": lambda: lambda fitness, descriptors: fitness}
"""


def kinds_of_difference(then, now):
    old, new = (
        Provenance.of(RunSpec.from_arguments({"task": "arm"} | side).build())
        for side in (then, now)
    )
    return {difference.kind for difference in old.differences(new)}


def scaled(genes, scale):
    return scale * genes[0], genes


def test_values_that_have_changed_places_are_a_difference():
    def mixture(*sigmas):
        return {"reproduction": mix([gaussian(sigma) for sigma in sigmas])}

    assert kinds_of_difference(mixture(0.1, 0.2), mixture(0.1, 0.2)) == set()
    assert "setting" in kinds_of_difference(mixture(0.1, 0.2), mixture(0.2, 0.1))


def test_the_arguments_of_a_partial_in_a_host_task_are_a_difference():
    def task(scale):
        return {"task": nichekit.host_task(functools.partial(scaled, scale=scale), 2, workers=0)}

    assert kinds_of_difference(task(1), task(1)) == set()
    assert kinds_of_difference(task(1), task(2)) == {"code"}


def test_length_observers_and_reports_are_no_difference():
    more = {"generations": 7, "observers": [print], "reports": True, "checkpoint_seconds": 1}
    assert kinds_of_difference({}, more) == set()
    assert kinds_of_difference({}, {"batch_size": 7}) == {"setting"}


@pytest.mark.slow
def test_another_version_of_a_plugin_stops_a_sweep_and_warns_a_run(install):
    install("rules", RULE)
    sweep = f"sweep sphere {SMALL} --workers 1 --out study --each"
    command(f"{sweep} theirs,ga --seeds 1")
    record = json.loads(Path("study/theirs/seed-0/run.json").read_text())
    assert record["provenance"]["competition"] == {"packages": {"rules": "1.0"}}
    install("rules", RULE, version="2.0")
    assert "was run with rules 1.0, not 2.0" in command(f"{sweep} theirs --seeds 2", status=2)
    assert "rules" not in command(f"{sweep} ga --seeds 2")
    assert "rules 1.0, not 2.0. It goes on" in command(
        "resume study/theirs/seed-0 --generations 30"
    )


def test_a_large_array_has_the_digest_that_stored_settings_have():
    table = np.ones((100, 50))
    assert walker.as_json(table) == hashlib.sha256(table.tobytes()).hexdigest()[:16]
