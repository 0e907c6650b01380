import itertools

import numpy as np
import pytest

from nichekit_plugins.studies import statistics


def by_enumeration(a, b):
    def wins(a, b):
        return sum((x > y) + (x == y) / 2 for x in a for y in b)

    both = np.concatenate([a, b])
    splits = itertools.combinations(range(len(both)), len(a))
    every = np.array([wins(both[list(s)], np.delete(both, s)) for s in splits])
    seen = wins(a, b)
    return min(1, 2 * min((every <= seen).mean(), (every >= seen).mean())), seen / len(a) / len(b)


@pytest.mark.parametrize("seed", range(6))
def test_p_and_the_effect_size_match_an_enumeration(seed):
    random = np.random.default_rng(seed)
    a, b = (np.round(random.normal(m, size=n), seed % 2 * 9) for m, n in ((0, 5), (1, 4)))
    (found,) = statistics.compare({"a": a, "b": b})
    assert (found.p, found.a12) == pytest.approx(by_enumeration(a, b))


def test_holm_scales_by_rank_and_keeps_the_order():
    np.testing.assert_allclose(statistics.holm([0.04, 0.01, 0.03, 0.9]), [0.09, 0.04, 0.09, 0.9])


def test_the_interval_is_students():
    mean, half = statistics.interval(np.array([1.0, 2.0, 3.0]))
    assert (mean, half) == pytest.approx((2, 4.30265 / 3**0.5), rel=1e-5)
    assert np.isnan(statistics.interval(np.array([1.0]))[1])


@pytest.mark.parametrize(("variants", "seeds"), [(2, 4), (4, 5), (5, 6)])
def test_the_fewest_seeds_are_those_with_which_a_clean_win_is_significant(variants, seeds):
    assert statistics.seeds_needed(variants) == seeds
    for count in (seeds - 1, seeds):
        test = statistics.compare({str(v): 99 * v + np.arange(count) for v in range(variants)})[0]
        assert test.significant == test.enough_seeds == (count == seeds)


def test_identical_scores_are_no_evidence():
    assert statistics.compare({"a": np.ones(10), "b": np.ones(10)})[0].p_holm == 1
