"""Gathers the data of explore.html, and renders the page."""

import html
import logging
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jax
import numpy as np

from nichekit import Result, files
from nichekit.experiments import format_number
from nichekit.require import describe
from nichekit_plugins.reports import pages
from nichekit_plugins.reports.explorer import individuals
from nichekit_plugins.reports.explorer.columns import Columns, as_base64

_log = logging.getLogger("nichekit")


@dataclass(frozen=True)
class Page:
    """The HTML of the page. A notebook displays it."""

    html: str

    def save(self, path: Path) -> None:
        files.write_text(path, self.html)

    def _repr_html_(self) -> str:
        style = "width: 100%; height: 860px; border: 0"
        frame = f'<iframe sandbox="allow-scripts allow-downloads" style="{style}"'
        return f'{frame} srcdoc="{html.escape(self.html)}"></iframe>'

    def __repr__(self) -> str:
        return "<A page to explore. A notebook shows it, and explore(path) saves it.>"


def make_page(result: Result, title: str, in_folder: bool = False, replays: bool = False) -> Page:
    """A page `in_folder` lies beside a report. If it `replays`, it gives the command for that."""
    shown = individuals.everyone(result)
    feasible = individuals.feasible(shown)
    few = individuals.worth_a_look(shown, feasible)
    columns = Columns(shown, few)
    earlier = [
        {
            "generation": sample.generation,
            "living": sample.living,
            "hasBest": _has_the_best(sample, result),
            "columns": columns.of_earlier(sample),
        }
        for sample in result.history
        if sample.generation < result.generation
    ]
    last = {"generation": result.generation, "living": len(shown), "columns": columns.of_last()}
    data = {
        "generations": [*earlier, last],
        "survivors": len(result),
        "infeasible": np.flatnonzero(~feasible).tolist(),
        "few": few,
        "descriptorCount": shown.population.descriptors.shape[1],
        "map": _map(shown, columns),
        "scene": _scene(shown, few) if len(shown) and result.task.scene else None,
        "replays": replays,
    }
    summary = _summary(result, shown, feasible)
    values = {"title": title, "summary": summary, "data": data, "in_folder": in_folder}
    return Page(pages.render("explorer/page.html", **values))


def _summary(result: Result, shown: Result, feasible: np.ndarray) -> str:
    """What was found, in a few sentences."""
    sentences = [f"Survivors after {result.generation:,} generations: {len(result):,}."]
    if len(shown) > len(result):
        sentences.append(f"The archive has {len(shown) - len(result):,} more.")
    if not feasible.all():
        sentences.append(f"Infeasible, and drawn in grey: {(~feasible).sum():,}.")
    if feasible.any():
        best = float(shown.population.fitness[feasible].max())
        sentences.append(f"Best fitness: {format_number(best)}.")
    if "coverage" in result.metrics:
        sentences.append(f"Cells covered: {result.metrics['coverage'][-1]:.1%}.")
    return " ".join(sentences)


def _has_the_best(sample: Any, result: Result) -> bool:
    logged = result.metrics.get("max_fitness", result.metrics["generation"] * np.nan)
    best = logged[result.metrics["generation"] == sample.generation]
    return bool(len(best) and np.isclose(best[0], sample.fitness.max(initial=-np.inf), 1e-6, 0))


def _map(result: Result, columns: Columns) -> dict[str, Any]:
    """The first axes, the descriptors' bounds, and the task's walls with the plane they lie in."""
    names, task = list(columns.descriptors.values()), result.task
    size, bounds = result.population.descriptors.shape[1], []
    walls, labels = (
        task.hints.get("descriptor_walls"),
        task.hints.get("descriptor_labels", range(size)),
    )
    # A task that wraps another keeps its hints, though it may have other descriptors.
    plane = names[-2:] if walls is not None and size > 1 and len(labels) == size else []
    if task.bounds is not None:
        low, high = (np.broadcast_to(np.asarray(side, float), size) for side in task.bounds)
        bounds = [
            (name, (low[index], high[index]))
            for index, name in columns.descriptors.items()
            if np.isfinite(high[index] - low[index])
        ]
    return {
        "axes": plane or columns.components or [*names, "Fitness"][:2],
        "plane": plane,
        "walls": as_base64(walls if plane else []),
        "bounds": bounds,
        "notes": list(columns.notes.items()),
    }


def _scene(result: Result, few: list[int]) -> dict[str, Any] | None:
    rows = individuals.drawing_order(result, few)
    try:
        assert result.task.scene
        scene = result.task.scene(jax.tree.map(lambda x: x[rows], result.population))
        if scene is None:
            return None
        count, frames, _ = np.shape(scene.paths)
        parts = {name: getattr(scene, name) for name in ("paths", "limbs", "widths", "walls")}
        return {
            **{name: as_base64([] if x is None else x) for name, x in parts.items()},
            "rows": rows[:count].tolist(),
            "frames": frames,
            "reach": float(scene.reach),
            "seconds": float(scene.seconds),
        }
    except Exception as error:
        _log.warning(
            "explore.html has no pictures, as the task's `scene` failed: %s", describe(error)
        )
        return None
