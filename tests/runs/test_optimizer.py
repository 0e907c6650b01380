import numpy as np
import pytest

import nichekit
from nichekit_plugins.reproduction import gaussian

FIRST = np.random.default_rng(0).uniform(size=(8, 4))


def optimizer(initial=FIRST):
    return nichekit.Optimizer(initial, "dns", gaussian(0.5), population_size=16)


@pytest.mark.parametrize("initial", [FIRST, FIRST.tolist(), (9 * FIRST).astype(int), FIRST > 0.9])
def test_floats_lists_integers_and_booleans_improve_and_keep_their_type(initial):
    search, best = optimizer(initial), []
    for _ in range(25):
        genotypes = search.ask()
        assert type(genotypes) is np.ndarray and genotypes.dtype == np.asarray(initial).dtype
        best.append(search.tell(genotypes.sum(1).tolist(), genotypes[:, :2])["max_fitness"])
    assert best[-1] > best[0]
    population = search.result.population
    np.testing.assert_allclose(
        population.fitness, population.genotypes.sum(1), rtol=1e-5, atol=1e-6
    )


def test_float64_is_rounded_before_it_is_handed_out():
    np.testing.assert_array_equal(optimizer().ask(), FIRST.astype(np.float32))


def test_ask_and_tell_must_alternate_and_a_mistake_loses_nothing():
    search = optimizer({"genes": FIRST})
    with pytest.raises(nichekit.UserError, match="before ask"):
        search.tell(FIRST[:, 0], FIRST)
    search.ask()
    assert search.tell([None, np.nan, 1e300, *range(5)], FIRST)["invalid_evaluations"] == 3
    with pytest.raises(nichekit.UserError, match="told already"):
        search.tell(FIRST[:, 0], FIRST)
    asked = search.ask()["genes"]
    mistakes = [
        (FIRST[:5, 0], FIRST, r"`fitness` must have shape \(8,\), but has shape \(5,\)"),
        (
            FIRST[:, 0],
            FIRST[:, :3],
            r"`descriptors` must have shape \(8, 4\), but has shape \(8, 3\)",
        ),
        (FIRST[:, 0], [[1], [1, 2]], "`descriptors` must hold numbers"),
        (["a"] * 8, FIRST, "`fitness` must hold real numbers"),
    ]
    for fitness, descriptors, message in mistakes:
        with pytest.raises(nichekit.UserError, match=message):
            search.tell(fitness, descriptors)
    np.testing.assert_array_equal(search.ask()["genes"], asked)
    assert search.tell(FIRST[:, 0], FIRST)["population_size"] == 13


@pytest.mark.parametrize(
    ("initial", "message"), [(5, "batch"), ([], "batch"), ([[2**40]], "32 bits")]
)
def test_a_first_batch_that_cannot_be_held_is_refused(initial, message):
    with pytest.raises(nichekit.UserError, match=message):
        optimizer(initial)
