"""explore.html: a run's individuals as the data of one page, which templates/explore.js shows."""

import base64
import html
import logging
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from nichekit.engine.errors import describe
from nichekit.files import arrays, objects
from nichekit.plots.points import projection
from nichekit.reports import listing, pages

_log = logging.getLogger("nichekit")
# How much a page holds of each kind. Beyond that, every individual shows only its first entries.
_NUMBERS, _CHARACTERS, _MOST_AXES, _MOST_ENTRIES = 800_000, 4_000_000, 64, 100
_MOST_DRAWN, _SPREAD, _PROJECTED = 2048, 32, 500


@dataclass(frozen=True)
class Page:
    """In a notebook, it shows itself."""

    html: str

    def _repr_html_(self) -> str:
        style = "width: 100%; height: 760px; border: 0"
        frame = f'<iframe sandbox="allow-scripts" style="{style}"'
        return f'{frame} srcdoc="{html.escape(self.html)}"></iframe>'

    def __repr__(self) -> str:
        return "<A page to explore. A notebook shows it, and explore(path) saves it.>"


def page(result: Any, title: str, glimpses: Sequence[Any], replay: str) -> Page:
    """`replay` is the command that plays an individual but for its id, if there is one."""
    living = result.population
    last = result._generation
    size, count = living.descriptors.shape[1], len(living.fitness)
    shown, project = (
        min(size, _MOST_AXES, max(2, _NUMBERS // max(1, count))),
        _projection(living.descriptors),
    )

    def frame(own: Any, generation: int, alive: int) -> dict[str, Any]:
        axes = {f"Descriptor {n + 1}": own.descriptors[:, n] for n in range(shown)}
        if size > 2:
            axes = _named("Projection", project(own.descriptors)) | axes
        axes |= {
            "Fitness": own.fitness,
            "Age": np.where(own.born < 0, np.nan, generation - own.born),
        }
        return dict(generation=generation, living=alive, ids=_packed(own.ids, "i4"), axes=axes)

    frames = [
        frame(each, each.generation, each.living) for each in glimpses if each.generation < last
    ]
    frames.append(frame(living, last, count))
    if living.encoded is not None:
        frames[-1]["axes"] |= _named("Learned", _projection(living.encoded)(living.encoded))
    extras = arrays.by_name(living.extras)
    plain = {n: x for n, x in extras.items() if not objects.is_objects(x) and x.size == count}
    frames[-1]["axes"] |= {f"Extra: {n}": x for n, x in list(plain.items())[:_MOST_AXES]}
    for each in frames:
        each["axes"] = [(name, _packed(x)) for name, x in each["axes"].items()]
    fields = [_field(f"Extra: {name}", x, len(extras)) for name, x in extras.items()]
    genes = arrays.by_name({"Genotype": living.genotypes})
    fields += [_field(name.replace("/", ": ", 1), x, len(genes)) for name, x in genes.items()]
    data = {
        "frames": frames,
        "descriptors": size,
        "fields": fields if count else [],
        "scene": _scene(result) if count and result.task.scene else None,
        "replay": replay,
    }
    return Page(pages.render("explore.html", title=title, data=data))


def _packed(values: Any, kind: str = "f4") -> str:
    with np.errstate(over="ignore"):
        return base64.b64encode(np.ascontiguousarray(values, "<" + kind).tobytes()).decode()


def _named(name: str, points: np.ndarray) -> dict[str, np.ndarray]:
    return {f"{name} {axis + 1}": points[:, axis] for axis in range(2)}


def _projection(points: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    return projection(np.asarray(points, float), _PROJECTED)


def _field(name: str, values: Any, sharing: int) -> dict[str, Any]:
    """Each individual's text, or its first numbers."""
    count = values.shape[0]
    if not count:
        return {}
    if objects.is_objects(values):
        longest = max(40, _CHARACTERS // (count * sharing))
        texts = listing.readable(values)
        return {"name": name, "texts": [x[:longest] + "..." * (len(x) > longest) for x in texts]}
    rows = np.asarray(values).reshape(count, -1)
    first = rows[:, : min(_MOST_ENTRIES, max(1, _NUMBERS // (count * sharing)))]
    kind = (
        {"i": "i4", "u": "u4", "b": "i4"}.get(first.dtype.kind, "f4")
        if first.itemsize <= 4
        else "f8"
    )
    whole = rows.shape[1]
    return dict(
        name=name, numbers=_packed(first, kind), kind=kind, width=first.shape[1], whole=whole
    )


def _scene(result: Any) -> dict[str, Any] | None:
    rows = _spread_out(result.population)
    try:
        scene = result.task.scene(jax.tree.map(lambda x: x[rows], result.population))
        if scene is None:
            return None
        count, frames, _ = np.shape(scene.paths)
        parts = {name: getattr(scene, name) for name in ("paths", "limbs", "widths", "walls")}
        return {
            **{name: _packed([] if x is None else x) for name, x in parts.items()},
            **dict(rows=rows[:count].tolist(), frames=frames),
            **dict(reach=float(scene.reach), seconds=float(scene.seconds)),
        }
    except Exception as error:
        _log.warning(
            "explore.html has no pictures, as the task's `scene` failed: %s", describe(error)
        )
        return None


def _spread_out(living: Any) -> np.ndarray:
    """The best; then in turn whoever of the fitter half is furthest from those; then others."""
    ranked = np.argsort(-living.fitness, stable=True)
    ranked = ranked[:: math.ceil(len(ranked) / _MOST_DRAWN)]
    points = np.asarray(living.descriptors[ranked[: max(_SPREAD, len(ranked) // 2)]], float)
    chosen, gaps = [0], np.full(len(points), np.inf)
    while len(chosen) < min(_SPREAD, len(points)):
        gaps = np.minimum(gaps, ((points - points[chosen[-1]]) ** 2).sum(1))
        gaps[chosen] = -1
        chosen.append(int(gaps.argmax()))
    return np.concatenate([ranked[chosen], np.delete(ranked, chosen)])
