"""A host task and an `Optimizer` make the same of what the user's Python returns."""

import json
from pathlib import Path

import numpy as np
import pytest

import nichekit

FIRST = np.arange(4.0).reshape(2, 2)
OPTIONS = dict(population_size=8, metrics=[])


@pytest.mark.parametrize(
    ("early", "late", "stored_as"),
    [
        (1, 2, "int32[]"),
        (1, 2.5, "float32[]"),
        (1, "é", "objects"),
        ([1, 2], [1, 2, 3], "objects"),
        (np.ones(2), np.zeros(2), "float32[2]"),
    ],
)
@pytest.mark.slow
def test_an_extra_widens_alike_both_ways_and_is_stored_so(early, late, stored_as):
    def evaluate(genes):
        is_first = (genes == FIRST).all(1).any()
        return 0.0, genes, {"x": early if is_first else late}

    task = nichekit.host_task(evaluate, FIRST, workers=0)
    nichekit.run(task, "ga", batch_size=2, generations=1, out="host", **OPTIONS)
    optimizer = nichekit.Optimizer(FIRST, "ga", **OPTIONS)
    for value in (early, late):
        optimizer.tell(np.zeros(2), optimizer.ask(), extras={"x": [value] * 2})
    optimizer.result.save("told")
    for folder in ("host", "told"):
        schema = json.loads(Path(folder, "run.json").read_text())["schema"]
        assert (schema["descriptor_size"], schema["extras"]) == (2, {"x": stored_as})
        population = nichekit.load(folder).population
        for born, value in zip(population.born, population.extras["x"], strict=True):
            np.testing.assert_equal(value, late if born else early)
