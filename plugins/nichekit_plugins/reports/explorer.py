"""Packs a run's individuals into explore.html, where templates/explore.js shows them."""

import base64
import html
import logging
import math
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jax
import numpy as np

from nichekit import Objects, files
from nichekit.plots import projection
from nichekit.require import describe
from nichekit_plugins.reports import listing, pages

_log = logging.getLogger("nichekit")
# How much a page holds of each kind. Beyond that, every individual shows only its first entries.
_NUMBERS, _CHARACTERS, _MOST_AXES, _MOST_ENTRIES = 800_000, 4_000_000, 64, 100
_MOST_DRAWN, _SPREAD, _PROJECTED = 2048, 32, 500


@dataclass(frozen=True)
class Page:
    """The HTML of the page. A notebook displays it."""

    html: str

    def save(self, path: Path) -> None:
        files.write_text(path, self.html)

    def _repr_html_(self) -> str:
        style = "width: 100%; height: 760px; border: 0"
        frame = f'<iframe sandbox="allow-scripts" style="{style}"'
        return f'{frame} srcdoc="{html.escape(self.html)}"></iframe>'

    def __repr__(self) -> str:
        return "<A page to explore. A notebook shows it, and explore(path) saves it.>"


def make_page(result: Any, title: str, replay: str = "") -> Page:
    """`replay` is the command that plays an individual, without its id, if there is one."""
    living = result.population
    last = result.generation
    size, count = living.descriptors.shape[1], len(living.fitness)
    shown, project = (
        min(size, _MOST_AXES, max(2, _NUMBERS // max(1, count))),
        _projection(living.descriptors),
    )

    names = [f"Descriptor: {name}" for name in result.descriptor_names]
    names = names or [f"Descriptor {n + 1}" for n in range(shown)]

    def frame(individuals: Any, generation: int, alive: int) -> dict[str, Any]:
        axes = {names[n]: individuals.descriptors[:, n] for n in range(shown)}
        if size > 2:
            axes = _two_axes("Projection", project(individuals.descriptors)) | axes
        axes |= {
            "Fitness": individuals.fitness,
            "Age": np.where(individuals.born < 0, np.nan, generation - individuals.born),
        }
        return dict(
            generation=generation, living=alive, ids=_as_base64(individuals.ids, "i4"), axes=axes
        )

    frames = [
        frame(sample, sample.generation, sample.living)
        for sample in result.history
        if sample.generation < last
    ]
    frames.append(frame(living, last, count))
    if living.encoded is not None:
        frames[-1]["axes"] |= _two_axes("Learned", _projection(living.encoded)(living.encoded))
    extras = files.flatten(living.extras)
    plain = {n: x for n, x in extras.items() if not isinstance(x, Objects) and x.size == count}
    frames[-1]["axes"] |= {f"Extra: {n}": x for n, x in list(plain.items())[:_MOST_AXES]}
    for entry in frames:
        entry["axes"] = [(name, _as_base64(x)) for name, x in entry["axes"].items()]
    fields = [_field(f"Extra: {name}", x, len(extras)) for name, x in extras.items()]
    genes = _genes_by_label(result)
    fields += [_field(label, x, len(genes)) for label, x in genes.items()]
    data = {
        "frames": frames,
        "descriptors": size,
        "fields": fields if count else [],
        "scene": _scene(result) if count and result.task.scene else None,
        "replay": replay,
    }
    return Page(pages.render("explore.html", title=title, data=data))


def _genes_by_label(result: Any) -> dict[str, Any]:
    """The parts of the genotypes. A space's choices are texts."""
    genotypes, space = result.population.genotypes, result.task.space
    if not space:
        return {
            n.replace("/", ": ", 1): x for n, x in files.flatten({"Genotype": genotypes}).items()
        }
    return {
        name: Objects(map(str, x.tolist())) if x.dtype.kind in "OUb" else x
        for name, x in space.in_words(genotypes).items()
    }


def _as_base64(values: Any, kind: str = "f4") -> str:
    with np.errstate(over="ignore"):
        return base64.b64encode(np.ascontiguousarray(values, "<" + kind).tobytes()).decode()


def _two_axes(name: str, points: np.ndarray) -> dict[str, np.ndarray]:
    return {f"{name} {axis + 1}": points[:, axis] for axis in range(2)}


def _projection(points: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    return projection(np.asarray(points, float), _PROJECTED)


def _field(name: str, values: Any, sharing: int) -> dict[str, Any]:
    """Each individual's text, or its first numbers."""
    count = values.shape[0]
    if not count:
        return {}
    if isinstance(values, Objects):
        longest = max(40, _CHARACTERS // (count * sharing))
        texts = listing.readable(values)
        return {"name": name, "texts": [listing.shorten(x, longest) for x in texts]}
    rows = np.asarray(values).reshape(count, -1)
    first = rows[:, : min(_MOST_ENTRIES, max(1, _NUMBERS // (count * sharing)))]
    kind = (
        {"i": "i4", "u": "u4", "b": "i4"}.get(first.dtype.kind, "f4")
        if first.itemsize <= 4
        else "f8"
    )
    whole = rows.shape[1]
    return dict(
        name=name, numbers=_as_base64(first, kind), kind=kind, width=first.shape[1], whole=whole
    )


def _scene(result: Any) -> dict[str, Any] | None:
    rows = _drawing_order(result.population)
    try:
        scene = result.task.scene(jax.tree.map(lambda x: x[rows], result.population))
        if scene is None:
            return None
        count, frames, _ = np.shape(scene.paths)
        parts = {name: getattr(scene, name) for name in ("paths", "limbs", "widths", "walls")}
        return {
            **{name: _as_base64([] if x is None else x) for name, x in parts.items()},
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


def _drawing_order(living: Any) -> np.ndarray:
    """Orders the individuals for the task's `scene`, which may draw only the first few.

    The best comes first. Then come those of the fitter half that are furthest from the ones before,
    and then the rest.
    """
    ranked = np.argsort(-living.fitness, stable=True)
    ranked = ranked[:: math.ceil(len(ranked) / _MOST_DRAWN)]
    points = np.asarray(living.descriptors[ranked[: max(_SPREAD, len(ranked) // 2)]], float)
    chosen, gaps = [0], np.full(len(points), np.inf)
    while len(chosen) < min(_SPREAD, len(points)):
        gaps = np.minimum(gaps, ((points - points[chosen[-1]]) ** 2).sum(1))
        gaps[chosen] = -1
        chosen.append(int(gaps.argmax()))
    return np.concatenate([ranked[chosen], np.delete(ranked, chosen)])
