"""Confidence intervals and significance tests over the seeds of variants."""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy import stats

LEVEL = 0.05


class Comparison(NamedTuple):
    """`a12` is Vargha and Delaney's effect size: how often a run of `a` beats a run of `b`."""

    a: str
    b: str
    runs_a: int
    runs_b: int
    mean_a: float
    mean_b: float
    u: float
    a12: float
    p: float
    p_holm: float
    significant: bool
    enough_seeds: bool


def interval(samples: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean over the first axis, and half its 95% Student interval: NaN for one sample."""
    count = len(samples)
    with np.errstate(invalid="ignore"):  # the best fitness of nobody is -inf
        mean = samples.mean(0)
        if count < 2:
            return mean, np.full_like(mean, np.nan, dtype=float)
        spread = samples.std(0, ddof=1) / math.sqrt(count)
    return mean, stats.t.ppf(1 - LEVEL / 2, count - 1) * spread


def holm(p_values: Sequence[float]) -> np.ndarray:
    """The p-values, adjusted by the Holm-Bonferroni method."""
    order = np.argsort(p_values)
    scaled = np.asarray(p_values)[order] * np.arange(len(order), 0, -1)
    return np.minimum(np.maximum.accumulate(scaled), 1)[np.argsort(order)]


def compare(samples: Mapping[str, np.ndarray]) -> list[Comparison]:
    """A two-sided Mann-Whitney U test of every pair. The pairs are one family for Holm."""
    pairs = list(itertools.combinations(samples, 2))
    tests = [
        stats.mannwhitneyu(samples[a], samples[b], method=_method(samples[a], samples[b]))
        for a, b in pairs
    ]
    raw = [float(np.nan_to_num(test.pvalue, nan=1.0)) for test in tests]
    comparisons = []
    for (a, b), test, p, adjusted in zip(pairs, tests, raw, holm(raw).tolist(), strict=True):
        n, m, u = len(samples[a]), len(samples[b]), float(test.statistic)
        least = 2 / math.comb(n + m, n) * len(pairs)  # if one side won every time
        means = float(samples[a].mean()), float(samples[b].mean())
        significant = adjusted < LEVEL
        enough = least < LEVEL or significant
        comparisons.append(
            Comparison(a, b, n, m, *means, u, u / (n * m), p, adjusted, significant, enough)
        )
    return comparisons


def seeds_needed(variants: int) -> int:
    """The fewest seeds with which a difference among this many variants can be significant."""
    pairs = math.comb(variants, 2)
    return next(n for n in itertools.count(2) if 2 / math.comb(2 * n, n) * pairs < LEVEL)


def _method(a: np.ndarray, b: np.ndarray) -> object:
    """Exact without ties. With them, few runs are permuted and many are approximated."""
    if len(np.unique([*a, *b])) == len(a) + len(b):
        return "exact" if len(a) + len(b) <= 100 else "asymptotic"
    few = math.comb(len(a) + len(b), len(a)) < 5000 and min(len(a), len(b)) > 1
    return stats.PermutationMethod(n_resamples=5000) if few else "asymptotic"
