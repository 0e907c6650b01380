"""Looking at a run while it goes on."""

import numpy as np
import pytest

import nichekit as library
from commands import nichekit


@pytest.mark.parametrize("texts", [False, True])
@pytest.mark.slow
def test_an_observer_sees_the_population_that_load_then_finds_in_the_running_folder(texts, caplog):
    seen = {}

    def watch(row, population):
        seen[row["generation"]] = population
        assert (
            population.fitness.max() == pytest.approx(row["max_fitness"]) and population.alive.all()
        )
        if row["generation"] == 3:
            seen["loaded"] = library.load("run")
            raise KeyboardInterrupt

    def lengths(text):
        return len(text), [len(text) % 5]

    def longer(text, rng):
        return text + "x" * rng.integers(3)

    parts = "arm", "dns"
    if texts:
        parts = (
            library.host_task(lengths, library.Objects(["a"])),
            "dns",
            library.host_operator(longer),
        )
    sizes = dict(population_size=8, batch_size=4, log_every=1, checkpoint_seconds=0)
    with pytest.raises(KeyboardInterrupt):
        library.run(*parts, out="run", observers=[watch], **sizes)
    for generation, result in ((2, seen["loaded"]), (3, library.load("run"))):
        assert result.state.generation == result.metrics["generation"][-1] == generation
        np.testing.assert_equal(list(result.population.genotypes), list(seen[generation].genotypes))
    assert "is running. This is its generation 2" in caplog.text
    assert "is interrupted" in nichekit("reevaluate run", 2)
