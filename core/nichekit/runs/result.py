"""What a run leaves: its survivors and its metrics."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from nichekit.config import experiment
from nichekit.engine.errors import UserError, describe
from nichekit.engine.types import Population, Row, Task
from nichekit.files import arrays
from nichekit.files.text import read_text
from nichekit.hooks.registry import Registry
from nichekit.runs.folder import Folder, parse_rows
from nichekit.runs.journal import Journal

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
        from nichekit.reports import run

        return run.overview(self.task, self.population, self.metrics, path)


def load(folder: str | Path) -> Result:
    """The result of a finished run. Any local plugin file saved in its folder is executed."""
    return reopen(Path(folder))[0]


def reopen(
    path: Path, configs: Sequence[str] = (), bindings: Sequence[str] = ()
) -> tuple[Result, experiment.Experiment]:
    """A finished run's result, and its settings with these on top: `.loop` and `.seed`."""
    folder = Folder(path)
    record = folder.read_record()
    if maker := record.get("command"):
        raise UserError(f"{folder.path} holds no run. `nichekit {maker}` made it, and its report.")
    status = record["status"]
    if status != "finished":
        raise UserError(f"{folder.path} is {status}. `nichekit resume` will finish it.")
    built = experiment.build([str(folder.config)], ["run.devices = 1"], Registry())
    like = jax.eval_shape(built.loop.init, jax.random.key(0)).population
    stored = arrays.read_arrays(folder.population)
    try:
        population = arrays.unflatten(stored, like, any_length=True)
    except UserError as error:
        raise UserError(f"{folder.population} does not fit {folder.config}. {error}") from None
    result = Result(built.loop.task, population, read_metrics(folder))
    if configs or bindings:
        given = [str(folder.config), *configs]
        built = experiment.build(given, ["run.devices = 1", *bindings], Registry(), warn=False)
        typed = tuple(s for s in built.saved.unused if not s.where.startswith(given[0]))
        replace(built.saved, unused=typed).warn_of_unused()
    return result, built


def write_report(journal: Journal, result: Result, title: str, **facts: Any) -> None:
    from nichekit.reports import pages, run

    final = {pages.heading(name): values[-1].item() for name, values in result.metrics.items()}
    journal.report(
        title, final, run.figures(result.task, result.population, result.metrics), **facts
    )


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
