"""Finds, in a few trials, an individual that still does well after the problem has changed.

This is Intelligent Trial and Error (Cully et al., 2015). A Gaussian process over the descriptors
has each individual's stored fitness as its prior mean, and learns what share of that is lost.
"""

import json
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from scipy.spatial.distance import cdist

from nichekit import Result, UserError, files, require

__all__ = ["adapt"]

# The variances of a measurement's error and of a loss that all share, where a local one has 1.
_NOISE, _SHARED = 0.05, 3.0
_LEAST_STAKE = 0.05  # of the range of fitness
_FORMAT = 1


def adapt(
    result: Result,
    measure: Callable[[Any], Any],
    trials: int = 10,
    *,
    enough: float | None = None,
    log: str | Path | None = None,
    length: float = 0.1,
) -> Result:
    """Tries individuals of `result.archive` one by one, each chosen from what the last ones gave.

    Returns those that were tried, in that order. Their fitness is what was measured, so `best` is
    the one to use, and the extra `stored_fitness` is what the run had found. If `measure` raises or
    Ctrl-C is pressed, the exception has the `result` so far.

    Args:
        result: The result of a run on the problem as it was.
        measure: From a genotype to its fitness now. It may ask a person. None or NaN means that
            the trial failed: that one is not tried again, and its fitness is -inf.
        trials: The most trials in all. No individual is tried twice.
        enough: A fitness at which to stop early.
        log: A file that gets each measurement at once. If it has some already, they are not made
            again, so the trials can be spread over days.
        length: How far a trial says something about others, as a share of each descriptor's range.
    """
    require.count("trials", trials, least=1)
    require.positive("length", length)
    if enough is not None:
        require.number("enough", enough, least=-np.inf)
    if not callable(measure):
        raise UserError("`measure` must be a function from a genotype to its fitness.")
    if not len(archive := result.archive):
        raise UserError("This result has no feasible individual to try.")
    path = None if log is None else Path(log).expanduser()
    measured = _read_log(path, archive) if path else {}
    try:
        while len(measured) < trials and (row := _next_row(archive, measured, length)) is not None:
            if enough is not None and any(value >= enough for value in measured.values()):
                break
            if path:  # a file that cannot be written is found before the trial is made
                _write_log(path, archive, measured)
            (individual,) = archive.subset([row])
            measured[row] = _as_fitness(measure(individual.genotype))
            if path:
                _write_log(path, archive, measured)
    except BaseException as stop:
        stop.result = _tried(archive, measured)  # type: ignore[attr-defined]
        raise
    return _tried(archive, measured)


def _next_row(archive: Result, measured: dict[int, float], length: float) -> int | None:
    """The untried individual with the highest hope, or None if there is none."""
    stored = np.asarray(archive.population.fitness, float)
    points = archive.population.descriptors / archive.descriptor_scales
    rows, values = list(measured), np.array(list(measured.values()))
    hope = stored.copy()
    if rows:
        # A failure counts as the worst that is known, so that the next trial lies elsewhere.
        worst = min(stored.min(), values.min(where=np.isfinite(values), initial=np.inf))
        # What each has to lose is its fitness above 0, or above the worst if none is above 0.
        zero = 0 if stored.max() > 0 else stored.min()
        stakes = np.maximum(stored - zero, _LEAST_STAKE * np.ptp(stored) or 1.0)
        changes = (np.where(np.isfinite(values), values, worst) - stored[rows]) / stakes[rows]
        scaled = np.sqrt(5) * cdist(points[rows], points) / length
        kernel = _SHARED + (1 + scaled + scaled**2 / 3) * np.exp(-scaled)
        covariance = kernel[:, rows] + _NOISE * np.eye(len(rows))
        weights = np.linalg.solve(covariance, kernel)
        variance = changes @ np.linalg.solve(covariance, changes) / len(rows)
        unexplained = np.maximum(_SHARED + 1 + _NOISE - (weights * kernel).sum(0), 0)
        hope += stakes * (changes @ weights + np.sqrt(variance * unexplained))
    for row in rows:
        hope[(points == points[row]).all(1) & (stored == stored[row])] = -np.inf  # and its clones
    return int(hope.argmax()) if hope.max() > -np.inf else None


def _as_fitness(value: Any) -> float:
    try:
        fitness = np.nan if value is None else float(np.asarray(value).item())
    except (TypeError, ValueError):
        raise UserError(f"`measure` must return one number, or None, not {value!r:.60}.") from None
    return fitness if np.isfinite(fitness) else -np.inf


def _tried(archive: Result, measured: dict[int, float]) -> Result:
    tried = archive.subset(list(measured))
    before, fitness = tried.population, np.array(list(measured.values()))
    extras = {**before.extras, "stored_fitness": before.fitness}
    counts = np.arange(1, len(fitness) + 1)
    curve = {
        "generation": counts - 1,
        "evaluations": counts,
        "max_fitness": np.maximum.accumulate(fitness),
    }
    return replace(tried, population=replace(before, fitness=fitness, extras=extras), metrics=curve)  # type: ignore[arg-type]


def _identity(archive: Result, row: int) -> dict[str, Any]:
    """What shows that a logged trial was of this very individual."""
    population = archive.population
    return {"id": int(population.ids[row]), "stored_fitness": float(population.fitness[row])}


def _write_log(path: Path, archive: Result, measured: dict[int, float]) -> None:
    trials = [
        {"row": row, **_identity(archive, row), "measured": value if np.isfinite(value) else None}
        for row, value in measured.items()
    ]
    files.write_text(path, json.dumps({"format": _FORMAT, "trials": trials}, indent=1) + "\n")


def _read_log(path: Path, archive: Result) -> dict[int, float]:
    if not path.exists():
        return {}
    measured = {}
    for trial in files.read_record(path, _FORMAT, ["trials"])["trials"]:
        row: Any = trial.get("row") if isinstance(trial, dict) else None
        if row not in range(len(archive)) or not _identity(archive, row).items() <= trial.items():
            raise UserError(f"{path} holds trials of another result. Give a new `log`.")
        measured[row] = _as_fitness(trial.get("measured"))
    return measured
