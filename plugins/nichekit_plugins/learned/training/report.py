"""Writes the report of a meta-training, with its training and validation curves."""

import math
from collections.abc import Mapping
from typing import Any

from matplotlib.figure import Figure

from nichekit.commands import Journal
from nichekit_plugins.learned.training import objectives
from nichekit_plugins.learned.training.settings import Meta

_TITLES = {
    "validation": "The strategy's mean, on the same held-out instances",
    "training": "All candidates, on each generation's new instances",
}


def write(journal: Journal, meta: Meta, **facts: Any) -> None:
    rows, record = journal.rows, journal.note()
    final = {
        "Generation": rows[-1]["generation"],
        "First validation": rows[0]["validation"],
        "Best validation": _best_validation(journal),
    }
    if record.get("agreement") is not None:
        final["Agreement with the teacher, at first"] = record["agreement"]
    figures = {"Curves": _curves({meta.seed: journal}, meta)}
    journal.report(f"Meta-training {meta.competition.name}", final, figures, **facts)


def write_for_group(
    group: Journal, journals: Mapping[int, Journal], meta: Meta, **facts: Any
) -> None:
    """Writes one page on the trainings of several seeds."""
    final = {
        f"Best validation, seed {seed}": _best_validation(journal)
        for seed, journal in journals.items()
    }
    figures = {"Curves": _curves(journals, meta)}
    for clock in ("seconds", "cpu_seconds"):
        facts[clock] = round(sum(journal.note()[clock] for journal in journals.values()), 2)
    group.report(f"Meta-training {meta.competition.name}", final, figures, **facts)


def _best_validation(journal: Journal) -> float:
    """The rows may lack it, since the last validation can come between two regular ones."""
    return journal.note()["best_validation"]


def _curves(journals: Mapping[int, Journal], meta: Meta) -> Figure:
    figure = Figure(figsize=(11, 3.6), layout="constrained")
    for axes, (name, title) in zip(figure.subplots(1, 2), _TITLES.items(), strict=True):
        for seed, journal in journals.items():
            known = [row for row in journal.rows if math.isfinite(row[name])]
            points = [row["generation"] for row in known], [row[name] for row in known]
            axes.plot(*points, marker=".", label=f"Seed {seed}")
        is_share = meta.validates_in_shares and name == "validation"
        label = (
            "Share of the untrained"
            if is_share
            else f"Objective: {objectives.title(meta.objective)}"
        )
        axes.set(title=title, xlabel="Generation", ylabel=label)
        axes.grid(alpha=0.3)
    if len(journals) > 1:
        figure.axes[0].legend(frameon=False)
    if len(objectives.parts(meta.objective)) > 1:
        figure.axes[1].set_ylabel("Plain mean of the objective's parts")
    return figure
