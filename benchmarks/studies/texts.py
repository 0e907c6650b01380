"""Compares three rules on the task of text.md, and adds each run's row to docs/results/text.csv."""

import csv
import dataclasses
import itertools
from pathlib import Path
from typing import Any

import jupytext

import nichekit
from nichekit_plugins import competition, metrics

DOCS, SEEDS, LONGEST = Path(__file__).parents[2] / "docs", 5, 120
COLUMNS = ["algorithm", "seed", "vendi_score", "mean_fitness", "max_fitness", "population_size"]


def tutorial() -> dict[str, Any]:
    """The names that it defines before it runs."""
    cells = [c.source for c in jupytext.read(DOCS / "text.md").cells if c.cell_type == "code"]
    names: dict[str, Any] = {"__name__": "tutorial"}
    for source in itertools.takewhile(lambda source: "nichekit.run(" not in source, cells):
        exec(source, names)
    return names


def row(names: dict[str, Any], algorithm: str, seed: int) -> list[Any]:
    def by_length(sentences: list[str]) -> tuple[Any, Any]:
        return names["judge"](sentences)[0], [len(text) for text in sentences]

    task, rule = names["task"], competition.dns(distance="cosine") if algorithm == "dns" else "ga"
    if algorithm == "map_elites":
        task = nichekit.host_task(
            by_length,
            names["first"],
            bounds=(0, LONGEST),
            workers=0,
            batched=True,
            duplicates="skip",
        )
        rule = competition.map_elites("regular")
    own = nichekit.run(
        task, rule, names["vary"], metrics=[], seed=seed, **names["SIZES"]
    ).population
    embedded = dataclasses.replace(own, descriptors=names["embedder"].encode(list(own.genotypes)))
    scores = metrics.vendi()(embedded)["vendi_score"], own.fitness.mean(), own.fitness.max()
    return [algorithm, seed, *(round(float(score), 3) for score in scores), len(own.fitness)]


if __name__ == "__main__":
    names, path = tutorial(), DOCS / "results/text.csv"
    rows = list(csv.reader(path.read_text().splitlines())) if path.exists() else [COLUMNS]
    for seed, algorithm in itertools.product(range(SEEDS), ("dns", "ga", "map_elites")):
        if [algorithm, str(seed)] not in (old[:2] for old in rows):
            rows.append(row(names, algorithm, seed))
            path.write_text("".join(",".join(map(str, each)) + "\n" for each in rows))
