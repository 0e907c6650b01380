"""Sorts a sweep's runs into panels within which they can be compared.

Runs share a panel when they have the same task, the same metrics and the same number of
evaluations. Nothing is averaged or tested across panels.
"""

import functools
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from nichekit.reports import pages, statistics


@dataclass(frozen=True, eq=False)
class Run:
    variant: str
    seed: int
    factors: Mapping[str, str]
    load: Callable[[], Any] | None = None  # its `Result`, unless only its rows are here
    status: str = "not started"
    error: str = ""
    record: Mapping[str, Any] = field(default_factory=dict)
    metrics: Mapping[str, np.ndarray] = field(default_factory=dict)  # empty unless finished
    yardstick: Mapping[str, str] = field(default_factory=dict)  # what it was measured with

    @property
    def name(self) -> str:
        return f"{self.variant}/seed-{self.seed}"

    @functools.cached_property
    def finals(self) -> dict[str, float]:
        """The last value of each column, and the corrected scores."""
        last = {name: values[-1].item() for name, values in self.metrics.items()}
        checked = pages.corrected_row(self.record) if last else {}
        kept = (
            name for name in checked if name in self.record["scores"] or name.endswith("_spread")
        )
        return last | {f"corrected_{name}": checked[name] for name in kept} | last


@dataclass(frozen=True, eq=False)
class Panel:
    title: str
    groups: Mapping[str, Sequence[Run]]  # each variant's seeds, by its label

    @functools.cached_property
    def runs(self) -> list[Run]:
        return [run for group in self.groups.values() for run in group]

    @functools.cached_property
    def logged(self) -> list[str]:
        """The columns that the metrics wrote, as opposed to an algorithm's own diagnostics."""
        return [
            n for n in self.runs[0].record["scores"] if all(n in run.metrics for run in self.runs)
        ]

    @functools.cached_property
    def samples(self) -> int:
        """How many all its runs were corrected with, or 0 if they were not, or not alike."""
        counts = {run.record.get("corrected", {}).get("samples", 0) for run in self.runs}
        return counts.pop() if len(counts) == 1 else 0

    @functools.cached_property
    def scores(self) -> list[str]:
        """The logged scores, each followed by its corrected form."""
        forms = ("", "corrected_") if self.samples else ("",)
        names = (form + name for name in self.logged for form in forms)
        return [name for name in names if all(name in run.finals for run in self.runs)]

    @property
    def unchecked(self) -> bool:
        return not self.samples and any(run.record.get("noisy") for run in self.runs)

    def finals(self, score: str) -> dict[str, np.ndarray]:
        return {
            label: np.array([run.finals[score] for run in group], float)
            for label, group in self.groups.items()
        }

    @functools.cached_property
    def comparisons(self) -> dict[str, list[statistics.Comparison]]:
        return {score: statistics.compare(self.finals(score)) for score in self.scores}


def sort(runs: Sequence[Run]) -> list[Panel]:
    finished = [run for run in runs if run.metrics]
    sets: dict[str, list[Run]] = defaultdict(list)
    for run in finished:
        sets[repr(sorted(run.yardstick.items()))].append(run)
    axes, settings = varying(r.factors for r in finished), varying(r.yardstick for r in finished)
    inside = {axis for own in sets.values() for axis in varying(run.factors for run in own)}
    across = [axis for axis in axes if axis not in inside]
    titles = [label(own[0].factors, across) for own in sets.values()]
    if len(set(titles)) < len(titles):  # then only the yardstick tells them apart
        common = [key for key in settings if all(key in run.yardstick for run in finished)]
        if len({label(own[0].yardstick, common) for own in sets.values()}) == len(sets):
            settings = common  # the settings of different tasks would add nothing
        extra = (label(own[0].yardstick, settings, named=True) for own in sets.values())
        titles = [
            f"{title}, {more}".lstrip(", ") for title, more in zip(titles, extra, strict=True)
        ]
    panels = []
    for title, own in zip(titles, sets.values(), strict=True):
        variants: dict[str, list[Run]] = defaultdict(list)
        for run in own:
            variants[run.variant].append(run)
        shown = [axis for axis in axes if axis in inside] or [
            a for a in own[0].factors if a not in across
        ]
        labels = [label(group[0].factors, shown) for group in variants.values()]
        if not all(labels) or len(set(labels)) < len(labels):
            labels = list(variants)
        panels.append(Panel(title, dict(zip(labels, variants.values(), strict=True))))
    return panels


def varying(rows: Iterable[Mapping[str, str]]) -> list[str]:
    """The keys whose value is not the same in all rows, in their order of appearance."""
    rows = list(rows)
    keys = dict.fromkeys(key for row in rows for key in row)
    return [key for key in keys if len({row.get(key) for row in rows}) > 1]


def label(factors: Mapping[str, str], axes: Iterable[str], named: bool = False) -> str:
    given = [axis for axis in axes if axis in factors]
    return ", ".join(f"{a}={factors[a]}" if named or "." in a else factors[a] for a in given)
