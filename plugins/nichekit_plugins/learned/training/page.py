"""The report of a meta-training."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from nichekit.lab import plots, report, result, storage
from nichekit.lab.folder import Folder
from nichekit.text import read_text
from nichekit.types import Row
from nichekit_plugins.learned.training.settings import OBJECTIVES, Meta


def write(folder: Folder, meta: Meta, rows: Sequence[Row]) -> None:
    columns, record = result.columns(rows), folder.read_record()
    figure = Figure(figsize=(plots.WIDTH, 3.6), layout="constrained")
    titles = {
        "validation": "The strategy's mean, on the same held-out instances",
        "training": "All candidates, on each generation's new instances",
    }
    for axes, (name, title) in zip(figure.subplots(1, 2), titles.items(), strict=True):
        known = np.isfinite(columns[name])
        axes.plot(columns["generation"][known], columns[name][known], marker=".")
        axes.set(title=title, xlabel="Generation", ylabel=plots.heading(OBJECTIVES[meta.objective]))
        axes.grid(alpha=0.3)
    final = {
        "Generation": rows[-1]["generation"],
        "First validation": rows[0]["validation"],
        "Best validation": rows[-1]["best_validation"],
    }
    if record.get("agreement") is not None:
        final["Agreement with the teacher, at first"] = record["agreement"]
    text = report.render(
        "run.html",
        title=f"Meta-training {meta.competition.name}",
        final=final,
        figures={"Curves": report.embed(figure)},
        record=record,
        config=read_text(folder.config),
    )
    storage.write_text(folder.report, text)
