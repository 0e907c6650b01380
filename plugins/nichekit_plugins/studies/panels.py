"""`Panel`: one group of comparable runs, with its labels and its statistics.

Runs share a panel when they have the same task, the same metrics and the same number of
evaluations. Nothing is averaged or tested across panels.
"""

import functools
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from nichekit_plugins.studies import comparable, statistics, trainings
from nichekit_plugins.studies.summary import RunSummary


@dataclass(frozen=True, eq=False)
class Panel:
    """Runs that can be compared with each other."""

    title: str
    groups: Mapping[str, Sequence[RunSummary]]  # each variant's seeds, by its label

    @functools.cached_property
    def runs(self) -> list[RunSummary]:
        return [run for group in self.groups.values() for run in group]

    @functools.cached_property
    def logged(self) -> list[str]:
        """The columns that the metrics wrote, as opposed to an algorithm's own diagnostics."""
        return [
            n for n in self.runs[0].record["scores"] if all(n in run.metrics for run in self.runs)
        ]

    @functools.cached_property
    def samples(self) -> int:
        """How many samples its runs were corrected with, or 0 unless all had the same number."""
        counts = {run.record.get("corrected", {}).get("samples", 0) for run in self.runs}
        return counts.pop() if len(counts) == 1 else 0

    @functools.cached_property
    def scores(self) -> list[str]:
        """The logged scores, each followed by its corrected form."""
        forms = ("", "corrected_") if self.samples else ("",)
        names = (form + name for name in self.logged for form in forms)
        return [name for name in names if all(name in run.finals for run in self.runs)]

    @property
    def main_score(self) -> str:
        """The first score, in its corrected form if it has one."""
        corrected = f"corrected_{self.scores[0]}"
        return corrected if corrected in self.scores else self.scores[0]

    @property
    def may_be_lucky(self) -> bool:
        """Whether its task may be noisy while its scores have not been corrected."""
        return not self.samples and any(run.record.get("noisy") for run in self.runs)

    def finals(self, score: str) -> dict[str, np.ndarray]:
        return {
            label: np.array([run.finals[score] for run in group], float)
            for label, group in self.groups.items()
        }

    @functools.cached_property
    def comparisons(self) -> dict[str, list[statistics.Comparison]]:
        return {score: statistics.compare(self.finals(score)) for score in self.scores}


def sort(runs: Sequence[RunSummary]) -> list[Panel]:
    """Sorts the finished runs into panels, and gives each panel and each variant a short label."""
    finished = [run for run in runs if run.metrics]
    sets = comparable.sort_into_sets(finished)
    axes = varied_axes(finished)
    inside = {axis for members in sets for axis in varied_axes(members)}
    across = [axis for axis in axes if axis not in inside]
    titles = [label(members[0].factors, across) for members in sets]
    if len(set(titles)) < len(titles):
        details = _distinguishing_settings(sets)
        titles = [f"{a}, {b}".lstrip(", ") for a, b in zip(titles, details, strict=True)]
    panels = []
    for title, members in zip(titles, sets, strict=True):
        variants: dict[str, list[RunSummary]] = defaultdict(list)
        for run in members:
            variants[_method(run)].append(run)
        shown = [axis for axis in axes if axis in inside] or [
            a for a in members[0].factors if a not in (*across, trainings.AXIS)
        ]
        firsts = [group[0] for group in variants.values()]
        ways = (
            [label(run.factors, shown) for run in firsts],
            [method_label(run.factors) for run in firsts]
            if len(firsts) > 1
            else [firsts[0].component_name("competition")],
            list(variants),
        )
        labels = next(names for names in ways if all(names) and len(set(names)) == len(names))
        panels.append(Panel(title, dict(zip(labels, variants.values(), strict=True))))
    return panels


def varied_axes(runs: Iterable[RunSummary]) -> list[str]:
    """The axes on which the runs differ. Trainings of one method do not count as different."""
    return [axis for axis in varying(run.factors for run in runs) if axis != trainings.AXIS]


def _method(run: RunSummary) -> str:
    """The run's variant, or one name for the variants that differ only in their training."""
    if trainings.AXIS not in run.factors:
        return run.variant
    return method_label(run.factors)


def method_label(factors: Mapping[str, str]) -> str:
    """All of a variant's choices as text, except which training it has."""
    return label(factors, [axis for axis in factors if axis != trainings.AXIS])


def _distinguishing_settings(sets: Sequence[Sequence[RunSummary]]) -> list[str]:
    """For each set, the settings that tell it from the others, where its factors do not."""
    all_spent = all(run.budget == run.finals["evaluations"] for runs in sets for run in runs)
    facts = [
        comparable.describe(runs[0], "evaluations" if all_spent else "budget") for runs in sets
    ]
    keys = varying(facts)
    common = [key for key in keys if all(key in described for described in facts)]
    if len({label(described, common) for described in facts}) == len(sets):
        keys = common  # the settings of different tasks would add nothing
    return [label(described, keys, named=True) for described in facts]


def varying(rows: Iterable[Mapping[str, str]]) -> list[str]:
    """The keys whose value is not the same in all rows, in their order of appearance."""
    rows = list(rows)
    keys = dict.fromkeys(key for row in rows for key in row)
    return [key for key in keys if len({row.get(key) for row in rows}) > 1]


def label(factors: Mapping[str, str], axes: Iterable[str], named: bool = False) -> str:
    """The choices on these axes as text. Parameters show their names, and with `named` all do."""
    present = [axis for axis in axes if axis in factors]
    return ", ".join(f"{a}={factors[a]}" if named or "." in a else factors[a] for a in present)
