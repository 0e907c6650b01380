"""Reads and groups the rows of docs/results/, which are sweeps' summary.csv or rows.jsonl."""

import csv
import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from nichekit.experiments import corrected_metrics
from nichekit_plugins.studies import summary

DOCS = Path(__file__).parents[2] / "docs"
SCORES = {"qd_score": "QD score", "coverage": "Coverage, %"}
NAMES = {
    "dns": "DNS",
    "ga": "GA",
    "map_elites": "MAP-Elites",
    "threshold_elites": "Threshold-Elites",
    "threshold_elites_csc": "Threshold-Elites, size control",
    "cluster_elites": "Cluster-Elites",
    "tuned": "Threshold-Elites, tuned",
    "walker": "Walker",
    "ant": "Ant",
    "ant_blocks": "Ant Blocks",
}
POINTS, THRESHOLD = "maze.points", "threshold_elites.threshold"
PAPERS_THRESHOLDS = {"2": "0.01", "30": "0.5"}

Runs = Sequence[Mapping[str, Any]]
Panel = Mapping[str, Runs]  # the variants that are compared with each other, by name


def read(study: str) -> Runs:
    with (DOCS / "results" / f"{study}.csv").open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


def read_rows(study: str) -> Runs:
    """Each run of a rows.jsonl, with its settings as text, and its last and corrected scores."""
    return [
        dict(re.findall(r"^(\S+) = (.*)$", run.config, re.M))
        | {name: column[-1] for name, column in run.metrics.items()}
        | dict(run.factors, seed=run.seed, curves=run.metrics, factors=run.factors)
        | {f"corrected_{name}": value for name, value in corrected_metrics(run.record).items()}
        | {"cpu_seconds": run.record["cpu_seconds"]}
        for run in summary.read_rows(DOCS / f"results/{study}.jsonl")
    ]


def robots(study: str = "locomotion") -> dict[str, Panel]:
    """A locomotion study, on the seeds that all four algorithms have finished on a task."""
    tuned = {"algorithm": "tuned"}
    runs = [{**run, **(tuned if THRESHOLD in run["factors"] else {})} for run in read_rows(study)]
    order, found = list(NAMES), {}
    runs.sort(key=lambda run: (order.index(run["task"]), order.index(run["algorithm"])))
    for task, own in by("task", runs).items():
        seeds = {name: {run["seed"] for run in runs} for name, runs in by("algorithm", own).items()}
        shared = set.intersection(*list(seeds.values())[:4])
        panel = by("algorithm", [run for run in own if run["seed"] in shared])
        title = f"{task}, {len(shared)} seed" + "s" * (len(shared) > 1)
        found[title] = {name: runs for name, runs in panel.items() if seeds[name] >= shared}
    return found


def unsupervised_panel() -> Panel:
    older = {"algorithm": "DNS, default ties"}
    runs = [
        {**run, **(older if run["dns.ties"] == "older" else {})} for run in read("unsupervised")
    ]
    return by("algorithm", runs)


def by(column: str, runs: Runs) -> Panel:
    groups = defaultdict(list)
    for run in runs:
        groups[NAMES.get(run[column], run[column])].append(run)
    return dict(groups)


def panels(study: str, column: str) -> dict[str, Panel]:
    return {name: by("algorithm", runs) for name, runs in by(column, read(study)).items()}


def finals(runs: Runs, score: str) -> np.ndarray:
    return np.array([float(run[score]) for run in runs]) * (100 if "coverage" in score else 1)
