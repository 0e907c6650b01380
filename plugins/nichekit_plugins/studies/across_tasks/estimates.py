"""Sums up methods over tasks, after Agarwal et al. (arXiv 2108.13264).

A run's *share* is its score divided by the baseline's mean on the same task.
"""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from nichekit import UserError
from nichekit_plugins.studies import statistics
from nichekit_plugins.studies.across_tasks import bootstrap
from nichekit_plugins.studies.across_tasks.bootstrap import Estimate

_PROFILE_POINTS = 121


class Score(NamedTuple):
    """The final score of one run."""

    method: str
    task: str
    seed: int
    value: float
    training: str = ""


class OnTask(NamedTuple):
    """One method on one task.

    Attributes:
        p_holm: The p of the test, adjusted over that method's tasks.
        sign: 1 if it is significantly above the baseline, -1 if below, and else 0.
    """

    runs: int
    mean: float
    share: Estimate
    improvement: float
    p: float
    p_holm: float
    sign: int


class Method(NamedTuple):
    """One method over all tasks.

    Attributes:
        iqm: The interquartile mean of its shares, divided by the baseline's own, which is near 1.
        improvement: How often its run beats one of the baseline's, averaged over the tasks.
        profile: The fraction of its runs whose share is above each of `Summary.thresholds`.
    """

    iqm: Estimate
    improvement: Estimate
    profile: Estimate
    tasks: Mapping[str, OnTask]
    trainings: int


class Summary(NamedTuple):
    """The `methods`, best first. `left_out` says in sentences what could not be counted."""

    baseline: str
    tasks: Sequence[str]
    methods: Mapping[str, Method]
    thresholds: np.ndarray
    left_out: Sequence[str]


class _Sample(NamedTuple):
    """One method's scores on each task, and their weights in each replicate."""

    values: Sequence[np.ndarray]
    weights: Sequence[np.ndarray]
    each_training: Sequence[np.ndarray]
    trainings: int

    @classmethod
    def of(cls, tasks: Sequence[Sequence[Score]], seed: int) -> "_Sample":
        tasks = [sorted(runs) for runs in tasks]  # so that the order of the runs changes nothing
        trainings = [[run.training for run in runs] for runs in tasks]
        return cls(
            [np.array([run.value for run in runs], float) for runs in tasks],
            bootstrap.resample(trainings, np.random.default_rng(seed)),
            bootstrap.each_alone(trainings),
            len(set().union(*trainings)),
        )

    def with_single_trainings(self, before: int, after: int) -> "_Sample":
        """Adds the rows of its trainings, between equal weights for those of the other side."""
        weights = [
            np.vstack([usual, usual[[0] * before], singles, usual[[0] * after]])
            for usual, singles in zip(self.weights, self.each_training, strict=True)
        ]
        return self._replace(weights=weights)


def summarise(scores: Iterable[Score], baseline: str) -> Summary:
    """Compares each method that has runs on every usable task with the baseline."""
    runs: dict[str, dict[str, list[Score]]] = defaultdict(lambda: defaultdict(list))
    for score in (scores := list(scores)):
        runs[score.method][score.task].append(score)
    all_tasks = dict.fromkeys(score.task for score in scores)
    faults = {task: _why_unusable(runs[baseline].get(task), baseline) for task in all_tasks}
    tasks = [task for task, fault in faults.items() if not fault]
    left_out = [f"The task {task} is left out: {fault}." for task, fault in faults.items() if fault]
    if not tasks:
        raise UserError(" ".join(["There is nothing to sum up.", *left_out]))
    base = _Sample.of([runs[baseline][task] for task in tasks], seed=0)
    samples = {baseline: base}
    for name in (name for name in runs if name != baseline):
        if lacking := [task for task in tasks if not _are_finite(runs[name][task])]:
            left_out.append(f"{name} is left out: it lacks scores on {', '.join(lacking)}.")
        else:
            samples[name] = _Sample.of([runs[name][task] for task in tasks], seed=1)
    thresholds = _thresholds(samples.values(), base)
    methods = {name: _compare(sample, base, tasks, thresholds) for name, sample in samples.items()}
    best_first = dict(sorted(methods.items(), key=lambda item: -item[1].iqm.value))
    return Summary(baseline, tasks, best_first, thresholds, left_out)


def _are_finite(runs: Sequence[Score]) -> bool:
    return bool(runs) and bool(np.isfinite([run.value for run in runs]).all())


def _why_unusable(runs: Sequence[Score] | None, baseline: str) -> str:
    if not (runs and _are_finite(runs)):
        return f"{baseline} lacks scores there"
    if (lowest := min(run.value for run in runs)) <= 0:
        return f"a run of {baseline} scores {lowest:.3g} there, and shares need scores above 0"
    return ""


def _thresholds(samples: Iterable[_Sample], base: _Sample) -> np.ndarray:
    """The shares at which to take profiles. They cover all but the few most extreme runs."""
    shares = [v / b.mean() for s in samples for v, b in zip(s.values, base.values, strict=True)]
    low, high = np.quantile(np.hstack(shares), [0.005, 0.995])
    return np.linspace(min(low, 1) - 0.02, max(high, 1) + 0.02, _PROFILE_POINTS)


def _compare(ours: _Sample, base: _Sample, tasks: Sequence[str], thresholds: np.ndarray) -> Method:
    singles = len(ours.each_training[0]), len(base.each_training[0])
    ours, base = (
        ours.with_single_trainings(0, singles[1]),
        base.with_single_trainings(singles[0], 0),
    )
    # The baseline's mean is uncertain too, so each replicate has its own.
    units = [(w @ values)[:, None] for values, w in zip(base.values, base.weights, strict=True)]
    enough = min(map(len, [*ours.values, *base.values])) > 1

    def interquartile_mean(sample: _Sample) -> np.ndarray:
        shares = [values / unit for values, unit in zip(sample.values, units, strict=True)]
        return bootstrap.interquartile_mean(shares, sample.weights)

    tests = [
        statistics.compare({"ours": a, "base": b})[0]
        for a, b in zip(ours.values, base.values, strict=True)
    ]
    adjusted = statistics.holm([test.p for test in tests])
    least = 0 if np.hstack(ours.values).min() >= 0 else -np.inf
    iqm = Estimate.of(interquartile_mean(ours) / interquartile_mean(base), enough, singles)
    on_tasks, chances, profiles = {}, [], []
    for i, (task, test) in enumerate(zip(tasks, tests, strict=True)):
        values, weights = ours.values[i], ours.weights[i]
        chances.append(bootstrap.chance_to_beat(values, weights, base.values[i], base.weights[i]))
        profiles.append(bootstrap.weight_above(values, weights, units[i] * thresholds))
        has_interval = min(test.runs_a, test.runs_b) > 1
        share = Estimate.of(weights @ values / units[i][:, 0], has_interval, singles)
        share = share.clipped(least, np.inf)
        sign = _sign(test.a12, share, any(singles)) if adjusted[i] < statistics.LEVEL else 0
        on_tasks[task] = OnTask(
            len(values), test.mean_a, share, test.a12, test.p, adjusted[i], sign
        )
    return Method(
        iqm.clipped(least, np.inf),
        Estimate.of(np.mean(chances, 0), enough, singles).clipped(0, 1),
        Estimate.of(np.mean(profiles, 0), enough, singles).clipped(0, 1),
        on_tasks,
        ours.trainings,
    )


def _sign(improvement: float, share: Estimate, has_trainings: bool) -> int:
    """The side of a significant test of ranks, if the mean agrees with it.

    That test takes the runs to be independent, so with trainings the whole interval must agree.
    """
    low, high = (share.low, share.high) if has_trainings else (share.value, share.value)
    if improvement > 0.5:
        return 1 if low > 1 else 0
    return -1 if high < 1 else 0
