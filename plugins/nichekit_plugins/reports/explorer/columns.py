"""Turns what is known of the individuals into the page's columns, which have a value for each.

A column has a `name` and a `role`, and either `texts` or `numbers`. To keep the page small, each
kind of column has a budget, beyond which every individual shows only its first entries.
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
_BUILT_IN = ("Id", "Fitness", "Age", "Novelty")


class Columns:
    """Makes the columns of a result's last generation and of its earlier ones, under one naming.

    Attributes:
        descriptors: The name of each descriptor that the page holds, by its index.
        components: The names of the two principal components, if there are over two descriptors.
        notes: For each projected column, a sentence on what it keeps.
    """

    def __init__(self, result: Result) -> None:
        self._result, self._taken = result, set(_BUILT_IN)
        points = result.population.descriptors
        size, names = points.shape[1], figures.descriptor_labels(result)
        held = min(size, max(2, _NUMBERS // max(1, len(points))))
        # A task's walls lie in the plane of its last two descriptors.
        indices = sorted({*range(held), *range(max(0, size - 2), size)})
        self.descriptors = {index: self._free(names[index], "descriptor") for index in indices}
        self.notes: dict[str, str] = {}
        self._project = figures.projection_of(result)
        scaled = points / figures.projection_scales(result)
        self.components = self._name_components("", scaled, self._project(points))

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
        columns.append(_numbers("Novelty", "fact", novelty.astype("f4")))
        if len(result):
            columns += self._of_parts("gene", _genes(result))
            columns += self._of_parts("extra", files.flatten(living.extras))
        if living.encoded is not None:
            points = np.asarray(living.encoded)
            flat = plots.projection(points)(points)
            columns += _projected(self._name_components(" (learned)", points, flat), flat)
            learned = {f"Learned descriptor {n + 1}": x for n, x in enumerate(points.T)}
            columns += self._of_parts("learned", learned)
        return columns

    def _of_parts(self, role: str, parts: Mapping[str, Any]) -> list[Column]:
        each = max(1, len(self._result) * len(parts))
        return [
            _texts(self._free(name, role), role, values, max(40, _CHARACTERS // each))
            if isinstance(values, Objects)
            else _numbers(self._free(name, role), role, values, max(1, _NUMBERS // each))
            for name, values in parts.items()
        ]

    def _name_components(self, suffix: str, points: np.ndarray, flat: np.ndarray) -> list[str]:
        if points.shape[1] <= 2:
            return []
        names = [self._free(f"Principal component {n}{suffix}", "projection") for n in (1, 2)]
        whole = np.var(points, axis=0, dtype=float).sum() if len(points) else 0
        kept = flat.var(0).sum() / whole if whole else 1
        self.notes |= dict.fromkeys(
            names,
            f"The principal components are the two directions in which the {points.shape[1]} "
            f"{'learned ' * bool(suffix)}descriptors spread most. They keep {kept:.0%} of the "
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
