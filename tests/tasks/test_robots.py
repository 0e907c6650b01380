"""Whole robots on the SIMD engine. XLA is only their reference, so it may compile in haste."""

import json
import re
from pathlib import Path

import jax
import numpy as np
import pytest

import nichekit as library
import nichekit_tasks
from browsing import facts, opened
from commands import SMALL, assert_same_run, nichekit

KEY = jax.random.key(0)


@pytest.mark.slow
def test_the_engines_agree_closely_at_first_and_in_distribution_later():
    tasks = [nichekit_tasks.hopper(steps=200, observations=200, engine=e) for e in ("simd", "xla")]
    genotypes = jax.jit(tasks[0].init, static_argnums=1)(KEY, 256)
    ours, theirs = (task.evaluate(KEY, genotypes) for task in tasks)
    first = [result.extras["observations"][:, :3] for result in (ours, theirs)]
    np.testing.assert_allclose(*first, atol=2e-3)
    assert np.median(np.abs(ours.fitness - theirs.fitness)) < 0.01 * theirs.fitness.std()
    np.testing.assert_allclose(ours.fitness.mean(), theirs.fitness.mean(), rtol=0.02)
    np.testing.assert_allclose(ours.descriptors.mean(), theirs.descriptors.mean(), rtol=0.02)


@pytest.mark.reports
@pytest.mark.slow
def test_a_walker_run_is_quiet_resumes_exactly_and_replays_the_stored_episode(browser):
    line = f"run walker dns authors_protocol -b walker.steps=150 {SMALL}"
    output = nichekit(f"{line} --generations 4 --out run")
    assert all(
        line.startswith(("Compiling", "generation", "Wrote")) for line in output.splitlines()
    )
    nichekit(f"{line} --generations 2 --out resumed")
    nichekit("resume resumed --generations 4")
    assert_same_run("run", "resumed")
    result = library.load("run")
    assert result.population.genotypes["params"]["Dense_0"]["kernel"].shape[1] == 17 + 1
    assert result.task.fitness_offset == 0 <= result.population.fitness.min()
    page = Path(nichekit("replay run").split("Wrote ")[1].strip())
    episode = json.loads(re.search(r'application/json">(.*?)</script>', page.read_text())[1])
    shares = result.population.descriptors[result.population.fitness.argmax()]
    steps = len(episode["frames"]) - 1
    np.testing.assert_allclose(shares * steps, np.round(shares * steps), atol=1e-4)
    assert "http" not in page.read_text() and f"of {steps}<" in browser(page)
    assert "Brax visualizer" in page.with_name(f"{page.stem}-brax.html").read_text()
    with opened("run/explore.html") as explorer:
        elites = explorer.locator("#cards button")
        first = explorer.evaluate("cards.querySelector('canvas').toDataURL()")
        explorer.wait_for_function(
            "old => cards.querySelector('canvas').toDataURL() != old", arg=first
        )
        elites.nth(3).click()
        assert np.float32(facts(explorer)["Fitness"]) == result.select(12).population.fitness[3]
        assert elites.count() == min(12, len(result.population.fitness))
