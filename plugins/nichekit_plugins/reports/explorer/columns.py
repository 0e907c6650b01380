"""Turns what is known of the individuals into the page's columns, which have a value for each.

A column has a `name` and a `role`, and either `texts` or `numbers`. To keep the page small, each
kind of column has a budget, beyond which every individual shows only its first entries. The
few that are worth a look then also come `uncut`.
"""

import base64
from collections.abc import Mapping
from typing import Any

import numpy as np

from nichekit import Objects, Result, files, plots
from nichekit_plugins.reports import figures, listing
from nichekit_plugins.reports.explorer import individuals

Column = dict[str, Any]
_NUMBERS, _CHARACTERS, _EARLIER_DESCRIPTORS = 1_000_000, 4_000_000, 64
_BUILT_IN = ("Id", "Fitness", "Age", "Novelty", "Feasible")
_MOST_UNCUT, _LARGEST_EXACT = 50_000, 2**53


class Columns:
    """Makes the columns of a result's last generation and of its earlier ones, under one naming.

    Attributes:
        descriptors: The name of each descriptor that the page holds, by its index.
        components: The names of the two principal components, if there are over two descriptors.
        notes: For each projected column, a sentence on what it keeps.
    """

    def __init__(self, result: Result, few: list[int]) -> None:
        self._result, self._few, self._taken = result, few, set(_BUILT_IN)
        points = result.population.descriptors
        size, names = points.shape[1], figures.descriptor_labels(result)
        held = min(size, max(2, _NUMBERS // max(1, len(points))))
        # A task's walls lie in the plane of its last two descriptors.
        indices = sorted({*range(held), *range(max(0, size - 2), size)})
        self.descriptors = {index: self._free(names[index], "descriptor") for index in indices}
        self.notes: dict[str, str] = {}
        self._project = figures.projection_of(result)
        scaled = points / figures.projection_scales(result)
        self.components = self._name_components(scaled, self._project(points))

    def of_generation(self, sample: Any, generation: int, most: int | None = None) -> list[Column]:
        """What a run keeps of any generation. With `most`, later descriptors are left out."""
        ages = np.where(sample.born < 0, np.nan, generation - sample.born).astype("f4")
        columns = [
            _numbers("Id", "fact", sample.ids),
            _numbers("Fitness", "fact", sample.fitness),
            _numbers("Age", "fact", ages),
        ]
        size = sample.descriptors.shape[1]
        columns += [
            _numbers(name, "descriptor", sample.descriptors[:, index])
            for index, name in self.descriptors.items()
            if most is None or index < most or index >= size - 2
        ]
        return columns + _projected(self.components, self._project(sample.descriptors))

    def of_earlier(self, sample: Any) -> list[Column]:
        return self.of_generation(sample, sample.generation, _EARLIER_DESCRIPTORS)

    def of_last(self) -> list[Column]:
        result, living = self._result, self._result.population
        novelty = individuals.novelty(living.descriptors / figures.projection_scales(result))
        columns = self.of_generation(living, result.generation)
        columns.append(_numbers("Novelty", "fact", novelty.astype(living.descriptors.dtype)))
        if len(result):
            columns += self._of_parts("gene", _genes(result))
            columns += self._of_parts("extra", files.flatten(living.extras))
        if living.encoded is not None:
            points = np.asarray(living.encoded)
            known = np.isfinite(points).all(1)
            flat = plots.projection(points[known])(points)
            names = self._name_components(points[known], flat[known], learned=True)
            columns += _projected(names, flat)
            learned = {f"Learned descriptor {n + 1}": x for n, x in enumerate(points.T)}
            columns += self._of_parts("learned", learned)
        return columns

    def _of_parts(self, role: str, parts: Mapping[str, Any]) -> list[Column]:
        parts = {name: _as_shown(values) for name, values in parts.items()}
        count, arrays = max(1, len(self._result)), [x for x in parts.values() if not _is_text(x)]
        letters = max(40, _CHARACTERS // (count * max(1, len(parts) - len(arrays))))
        numbers = _fair_share([x.size // count for x in arrays], _NUMBERS // count)
        columns = []
        for name, values in parts.items():
            make, most = (_texts, letters) if _is_text(values) else (_numbers, numbers)
            column = make(self._free(name, role), role, values, most)
            if column["cut"] and self._few:
                uncut = make(column["name"], role, values[np.array(self._few)], _MOST_UNCUT)
                column["uncut"] = uncut
            columns.append(column)
        return columns

    def _name_components(
        self, points: np.ndarray, flat: np.ndarray, learned: bool = False
    ) -> list[str]:
        if points.shape[1] <= 2:
            return []
        suffix, noun = (" (learned)", "learned descriptors") if learned else ("", "descriptors")
        names = [self._free(f"Principal component {n}{suffix}", "projection") for n in (1, 2)]
        whole = np.var(points, axis=0, dtype=float).sum() if len(points) else 0
        kept = flat.var(0).sum() / whole if whole else 1
        self.notes |= dict.fromkeys(
            names,
            f"The principal components are the two directions in which the {points.shape[1]} "
            f"{noun} spread most. They keep {kept:.0%} of the "
            "variance, so dots that touch may still differ.",
        )
        return names

    def _free(self, name: str, role: str) -> str:
        """The name, or if another column has it, the name with the role."""
        while name in self._taken:
            name = f"{name} ({role})"
        self._taken.add(name)
        return name


def as_base64(values: Any, kind: str = "f4") -> str:
    with np.errstate(over="ignore"):
        return base64.b64encode(np.ascontiguousarray(values, "<" + kind).tobytes()).decode()


def _genes(result: Result) -> dict[str, Any]:
    """The parts of the genotypes, by the user's names. A space's choices are texts."""
    genotypes, space = result.population.genotypes, result.task.space
    if space:
        return {
            name: Objects(map(str, x.tolist())) if x.dtype.kind in "OUb" else x
            for name, x in space.in_words(genotypes).items()
        }
    if result.gene_names and np.shape(genotypes)[1:] == (len(result.gene_names),):
        return dict(zip(result.gene_names, np.transpose(genotypes), strict=True))
    return files.flatten(genotypes if isinstance(genotypes, Mapping) else {"Genotype": genotypes})


def _is_text(values: Any) -> bool:
    return isinstance(values, Objects)


def _as_shown(values: Any) -> Any:
    """Numbers that a browser cannot hold exactly become texts."""
    if _is_text(values) or (array := np.asarray(values)).dtype.kind not in "iuc":
        return values
    is_exact = array.dtype.kind != "c" and (np.abs(array.astype(float)) < _LARGEST_EXACT).all()
    return array if is_exact else Objects(map(str, array.tolist()))


def _fair_share(sizes: list[int], budget: int) -> int:
    """The most that any part may have. What the small ones do not need goes to the large."""
    for index, size in enumerate(sorted(sizes)):
        if size > (share := budget // (len(sizes) - index)):
            return max(1, share)
        budget -= size
    return max([1, *sizes])


def _projected(names: list[str], flat: np.ndarray) -> list[Column]:
    return [_numbers(name, "projection", flat[:, n].astype("f4")) for n, name in enumerate(names)]


def _texts(name: str, role: str, values: Objects, longest: int) -> Column:
    texts = listing.readable(values)
    shortened = [listing.shorten(text, longest) for text in texts]
    cut = f"first {longest:,} letters" if shortened != texts else ""
    return {"name": name, "role": role, "texts": shortened, "cut": cut}


def _numbers(name: str, role: str, values: Any, most: int = 1) -> Column:
    """`width` numbers for each individual, of the `whole` that it has."""
    array = np.asarray(values)
    whole = int(np.prod(array.shape[1:]))
    first = array.reshape(len(array), whole)[:, :most]
    kind = {"i": "i4", "u": "u4", "b": "i4"}.get(first.dtype.kind, "f4")
    kind = kind if first.itemsize <= 4 else "f8"
    cut = f"first {most:,} of {whole:,}" if whole > most else ""
    packed = {"numbers": as_base64(first, kind), "kind": kind, "width": first.shape[1]}
    return {"name": name, "role": role, **packed, "whole": whole, "cut": cut}
