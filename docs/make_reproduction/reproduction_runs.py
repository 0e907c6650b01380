"""Reads and groups the rows of results/, which come from each sweep's summary.csv."""

import csv
from collections import defaultdict
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

DOCS = Path(__file__).parents[1]
SCORES = {"qd_score": "QD score", "coverage": "Coverage, %"}
NAMES = {
    "dns": "DNS",
    "map_elites": "MAP-Elites",
    "threshold_elites": "Threshold-Elites",
    "threshold_elites_csc": "Threshold-Elites, size control",
    "cluster_elites": "Cluster-Elites",
    "walker": "Walker",
    "ant": "Ant",
    "ant_blocks": "Ant Blocks",
}
POINTS, THRESHOLD = "maze.points", "threshold_elites.threshold"
PAPERS_THRESHOLDS = {"2": "0.01", "30": "0.5"}

Runs = Sequence[Mapping[str, str]]
Panel = Mapping[str, Runs]  # the variants that are compared with each other, by name


def read(study: str) -> Runs:
    with (DOCS / "results" / f"{study}.csv").open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


def by(column: str, runs: Runs) -> Panel:
    groups = defaultdict(list)
    for run in runs:
        groups[NAMES.get(run[column], run[column])].append(run)
    return dict(groups)


def panels(study: str, column: str) -> dict[str, Panel]:
    return {name: by("algorithm", runs) for name, runs in by(column, read(study)).items()}


def finals(runs: Runs, score: str) -> np.ndarray:
    return np.array([float(run[score]) for run in runs]) * (100 if "coverage" in score else 1)
