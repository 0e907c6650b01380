"""What a run leaves: its survivors and its metrics."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from nichekit.errors import UserError, describe
from nichekit.lab import experiment, storage
from nichekit.lab.folder import Folder, parse_rows
from nichekit.registry import Registry
from nichekit.text import read_text
from nichekit.types import Population, Row, Task

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False)
class Result:
    """The outcome of a run.

    Attributes:
        task: The task, ready to evaluate genotypes again.
        population: The living, as NumPy arrays.
        metrics: Each column of the log, such as `"generation"` or `"qd_score"`, as an array.
    """

    task: Task
    population: Population
    metrics: dict[str, np.ndarray]

    def plot(self, path: str | Path | None = None) -> "Figure":
        """Draws the curves and the population. Saves the figure if given a path."""
        from nichekit.lab import plots

        return plots.overview(self, path)


def load(folder: str | Path) -> Result:
    """The result of a finished run. Any local plugin file saved in its folder is executed."""
    return open_run(Folder(Path(folder)))[0]


def open_run(folder: Folder) -> tuple[Result, experiment.Experiment]:
    record = folder.read_record()
    if maker := record.get("command"):
        raise UserError(f"{folder.path} holds no run. `nichekit {maker}` made it, and its report.")
    status = record["status"]
    if status != "finished":
        raise UserError(f"{folder.path} is {status}. `nichekit resume` will finish it.")
    built = experiment.build([str(folder.config)], ["run.devices = 1"], Registry())
    like = jax.eval_shape(built.loop.init, jax.random.key(0)).population
    arrays = storage.read_arrays(folder.population)
    try:
        population = storage.unflatten(arrays, like, any_length=True)
    except UserError as error:
        raise UserError(f"{folder.population} does not fit {folder.config}. {error}") from None
    return Result(built.loop.task, population, read_metrics(folder)), built


def read_metrics(folder: Folder) -> dict[str, np.ndarray]:
    text = read_text(folder.metrics)
    try:
        # A finished run's last line is whole, even if an editor has dropped its line end.
        metrics = columns(parse_rows(text + "\n"))
    except (ValueError, AttributeError) as error:
        raise UserError(f"{folder.metrics} is damaged ({describe(error)}).") from None
    if "generation" not in metrics:
        raise UserError(f"{folder.metrics} is damaged: it has no 'generation' column.")
    return metrics


def living(population: Population) -> Any:
    alive = np.asarray(population.alive)
    return jax.tree.map(lambda x: np.asarray(x)[alive], population)


def columns(rows: Sequence[Row]) -> dict[str, np.ndarray]:
    return {name: np.array([row[name] for row in rows]) for name in (rows[0] if rows else ())}
