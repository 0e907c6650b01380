"""Writes the report of a meta-training, with its training and validation curves."""

import math

from matplotlib.figure import Figure

from nichekit.commands import Journal
from nichekit_plugins.learned.training.settings import Meta

_OBJECTIVES = {"qd": "QD score", "fitness": "Max fitness", "novelty": "Neighbour distance"}


def write(journal: Journal, meta: Meta, **facts: str) -> None:
    rows, record = journal.rows, journal.note()
    figure = Figure(figsize=(11, 3.6), layout="constrained")
    titles = {
        "validation": "The strategy's mean, on the same held-out instances",
        "training": "All candidates, on each generation's new instances",
    }
    for axes, (name, title) in zip(figure.subplots(1, 2), titles.items(), strict=True):
        known = [row for row in rows if math.isfinite(row[name])]
        axes.plot([row["generation"] for row in known], [row[name] for row in known], marker=".")
        unit = ", as a share of the untrained" if meta.relative and name == "validation" else ""
        axes.set(title=title, xlabel="Generation", ylabel=_OBJECTIVES[meta.objective] + unit)
        axes.grid(alpha=0.3)
    final = {
        "Generation": rows[-1]["generation"],
        "First validation": rows[0]["validation"],
        "Best validation": rows[-1]["best_validation"],
    }
    if record.get("agreement") is not None:
        final["Agreement with the teacher, at first"] = record["agreement"]
    journal.report(f"Meta-training {meta.competition.name}", final, {"Curves": figure}, **facts)
