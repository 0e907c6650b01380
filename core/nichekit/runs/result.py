"""What a run leaves: its survivors and its metrics."""

import contextlib
import logging
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import cloudpickle
import jax
import numpy as np

from nichekit.config.gin_scope import FROM_PYTHON
from nichekit.config.snapshot import Snapshot
from nichekit.engine import contracts, require
from nichekit.engine.errors import UserError, describe
from nichekit.engine.types import Population, Row, State, Task, Tree
from nichekit.files import arrays, objects, storage
from nichekit.machine import forks, shell
from nichekit.problems import numbers
from nichekit.runs import identity
from nichekit.runs.correction import Yardstick, corrected
from nichekit.runs.journal import Journal
from nichekit.store import checkpoint, history
from nichekit.store.folder import FORMAT, Folder, format_rows

if TYPE_CHECKING:
    import pandas
    from matplotlib.figure import Figure

_log = logging.getLogger("nichekit")


class Origin(NamedTuple):
    """What a run's folder says of how it was made."""

    title: str
    saved: Snapshot
    facts: Mapping[str, Any]


class Individual(NamedTuple):
    """One of the living, and its `row` in the population."""

    genotype: Tree
    fitness: float
    descriptor: np.ndarray
    extras: Mapping[str, Tree]
    row: int


@dataclass(frozen=True, eq=False)
class Result:
    """The outcome of a run.

    Attributes:
        task: The task, ready to evaluate genotypes again.
        population: The living, as NumPy arrays and `Objects`.
        metrics: Each column of the log, such as `"generation"` or `"qd_score"`, as an array.
        state: The last `State`, as NumPy arrays. `state.competition` is the competition's own, such
            as its archive, and `state.metrics` each metric's. None if the checkpoints are gone.
        corrected: What `reevaluate` gave, if the run or the command `reevaluate` stored that.
    """

    task: Task
    population: Population
    metrics: dict[str, np.ndarray]
    state: State | None = field(default=None, repr=False)
    _origin: Origin | None = field(default=None, repr=False)
    corrected: "Result | None" = field(default=None, repr=False)
    _yardstick: Callable[[Task], Yardstick] | None = field(default=None, repr=False)
    _glimpses: Sequence[history.Glimpse] = field(default=(), repr=False)
    _centroids: np.ndarray | None = field(default=None, repr=False)  # for one with no state

    @property
    def best(self) -> Individual:
        """The fittest."""
        return self._least(-np.asarray(self.population.fitness))

    @property
    def centroids(self) -> np.ndarray | None:
        """The centres [C, D] of the first metric's cells, if there is such a grid."""
        found = arrays.by_name(self.state.metrics if self.state else ())
        grids = (x for name, x in found.items() if name.endswith("grid/centroids"))
        return next(grids, self._centroids)

    def nearest(self, descriptor: Any) -> Individual:
        """The one whose descriptor is nearest to this, by Euclidean distance with no scaling."""
        target = np.atleast_1d(numbers.array("descriptor", descriptor))
        contracts.shape("descriptor", target, self.population.descriptors.shape[1:])
        if not np.isfinite(target).all():
            raise UserError("`descriptor` must be finite.")
        return self._least(np.linalg.norm(self.population.descriptors - target, axis=1))

    def reevaluate(self, samples: int = 16, task: Task | None = None) -> "Result":
        """The survivors with the means of fresh evaluations, and one row of metrics for those.

        On a noisy task, the survivors are partly the lucky, so this scores less than the run.
        Their standard deviations are the extras `fitness_spread` and `descriptor_spread`. Invalid
        samples are left out of the means, and so is a survivor that has no other.

        Args:
            samples: How many evaluations of each survivor it spends.
            task: What evaluates them. By default the run's own, if this result has it.
        """
        require.count("samples", samples, least=1)
        forks.refuse()
        task, own = contracts.component(Task, task or self.task), self.population
        if not len(own.alive):
            raise UserError("Nobody survived this run.")
        plain = Yardstick((), 0, len(own.alive), len(own.alive))
        yardstick = self._yardstick(task) if self._yardstick else plain
        generation, grids = int(self.metrics["generation"][-1]), self.state and self.state.metrics
        state, row = corrected(task, own, yardstick, samples, generation, grids)
        return Result(
            task,
            living(state.population),
            columns([row]),
            objects.revealed(state),
            _yardstick=self._yardstick,
        )

    def to_frame(self) -> "pandas.DataFrame":
        """A row for each of the living: `fitness`, `descriptor_0`, ..., lineage, extras, genes.

        Objects have one column, and as genotypes it is called `genotype`.
        """
        import pandas

        own = self.population
        parts = dict(
            fitness=own.fitness,
            descriptor=own.descriptors,
            encoded=own.encoded,
            score=own.scores,
            id=own.ids,
            born=own.born,
            parent=own.parents,
            sample_count=own.samples,
        )
        table: dict[str, np.ndarray] = {}
        stem = "genotype" if objects.holds_objects(own.genotypes) else "gene"
        genes = arrays.flatten({stem: own.genotypes})
        for name, x in [*((n, x) for n, x in parts.items() if x is not None), *genes.items()]:
            table |= _spread_out(name, x, table, "{}_")
        extras: dict[str, np.ndarray] = {}
        for name, x in arrays.flatten(own.extras).items():
            name = f"extra_{name}" if name in parts else name
            extras |= _spread_out(name, x, table | extras, "extra_{}")
        first = {name: x for name, x in table.items() if not name.startswith("gene")}
        return pandas.DataFrame(first | extras | table)

    def plot(self, path: str | Path | None = None) -> "Figure":
        """Draws the curves and the population. Saves the figure if given a path."""
        from nichekit.reports import run

        return run.overview(self, path)

    def explore(self, path: str | Path | None = None) -> Any:
        """A page on which to look at each individual. A notebook shows it, and a path saves it."""
        page = _explorer(self, "", self._origin.title if self._origin else "run")
        if path is not None:
            storage.write_text(Path(path).expanduser(), page.html)
        return page

    def save(self, folder: str | Path) -> Path:
        """Writes a new run folder, which `nichekit.load` opens."""
        facts = {"objects": identity.of_task(self.task), "scores": list(self.metrics)[2:]}
        title, saved, known = self._origin or (
            "run",
            Snapshot(f"run.task = {FROM_PYTHON}\n"),
            facts,
        )
        rows = [
            {n: v[i].item() for n, v in self.metrics.items()}
            for i in range(len(self.metrics["generation"]))
        ]
        generation = self._generation
        with Journal.create(Path(folder), title, saved, **known, generation=generation) as journal:
            storage.write_text(Folder(Path(folder)).metrics, format_rows(rows))
            if self.state:
                checkpoint.save(Folder(Path(folder)), generation, self.state, rows)
            for glimpse in self._glimpses:
                history.save(Folder(Path(folder)), glimpse)
            write(self, journal)
        return Path(folder).expanduser()

    def by_id(self, number: int) -> Individual:
        """The one that has this number in `population.ids`, as explore.html shows it."""
        if number not in self.population.ids:
            raise UserError(f"No survivor has the id {number}.")
        return self._least(self.population.ids != number)

    @property
    def _generation(self) -> int:
        """The population's, which is later than the last logged if the run stopped between logs."""
        return int(self.state.generation if self.state else self.metrics["generation"][-1])

    def _least(self, values: np.ndarray) -> Individual:
        if not len(values):
            raise UserError("Nobody survived this run.")
        row = int(values.argmin())
        one = jax.tree.map(lambda x: x[row], self.population)
        return Individual(one.genotypes, float(one.fitness), one.descriptors, one.extras, row)

    def __reduce__(self) -> tuple[Any, ...]:
        """Its arrays always reach another process, and its task and state do if they can."""
        packed = {}
        for name in ("task", "state", "_yardstick"):
            with contextlib.suppress(Exception):
                packed[name] = cloudpickle.dumps(getattr(self, name))
        plain = (
            self.population,
            self.metrics,
            None,
            self._origin,
            self.corrected,
            None,
            self._glimpses,
            self._centroids,
        )
        return _arrived, (packed, self.task.bounds, self.task.fitness_offset, plain)

    def __copy__(self) -> "Result":
        return replace(self)


def _spread_out(name: str, x: Any, taken: Mapping[str, Any], other: str) -> dict[str, np.ndarray]:
    """A column for each element of `x` [n, ...], under `other` names if any is `taken`."""
    x = np.asarray(x)
    found = {
        "_".join([name, *map(str, place)]): x[(slice(None), *place)]
        for place in np.ndindex(x.shape[1:])
    }
    return (
        _spread_out(other.format(name), x, taken, other) if found.keys() & taken.keys() else found
    )


def write(result: Result, journal: Journal) -> None:
    write_population(result, journal)
    write_findings(result, journal)


def write_population(result: Result, journal: Journal) -> None:
    """Finishes the run in its folder. A correction of an earlier generation is dropped."""
    assert journal.path
    folder, before = Folder(journal.path), journal.note().get("corrected")
    if before and before["metrics"]["generation"] != result.metrics["generation"][-1]:
        journal.note(corrected=None)
        folder.corrected.unlink(missing_ok=True)
    arrays.write_arrays(folder.population, arrays.flatten(result.population))
    journal.note(status="finished")


def write_findings(result: Result, journal: Journal) -> None:
    """The corrected scores, if any, and the report."""
    assert journal.path
    if own := result.corrected:
        arrays.write_arrays(Folder(journal.path).corrected, arrays.flatten(own.population))
        row = {
            name: x[0].item() if np.isfinite(x[0]) else str(x[0]) for name, x in own.metrics.items()
        }
        samples = row["evaluations"] // len(result.population.alive)  # type: ignore
        journal.note(format=FORMAT, corrected={"samples": samples, "metrics": row})
    try:
        write_report(result, journal)
    except Exception as error:
        _log.warning("The run is saved, but its report failed: %s", describe(error))


def write_report(result: Result, journal: Journal) -> None:
    from nichekit.reports import listing, pages, run

    final = {pages.heading(name): values[-1].item() for name, values in result.metrics.items()}
    if (listed := listing.rows(result.population)) and journal.path:
        listing.write(Folder(journal.path).listing, listed)
    facts = {"noisy": journal.note().get("noisy", not result.task.deterministic)}
    assert journal.path
    playable = result.task.replay and result.population.ids.min(initial=0) >= 0
    folder = str(journal.path) if str(journal.path)[0] != "-" else f"./{journal.path}"
    command = shell.command_line(["nichekit", "replay", folder, "--id"])
    from_config = result._origin and f"run.task = {FROM_PYTHON}" not in result._origin.saved.config
    title = result._origin.title if result._origin and from_config else journal.path.resolve().name
    page = _explorer(result, command if playable and from_config else "", title)
    storage.write_text(Folder(journal.path).explorer, page.html)
    journal._report(title, final, run.figures(result), listing.excerpt(listed), facts)


def _explorer(result: Result, replay: str, title: str) -> Any:
    from nichekit.reports import explorer

    return explorer.page(result, title, result._glimpses, replay)


def _arrived(packed: dict[str, bytes], bounds: Any, offset: float, plain: Any) -> Result:
    result = Result(absent_task("could not be sent to this process", bounds, offset), *plain)
    for name, data in packed.items():
        with contextlib.suppress(Exception):
            result = replace(result, **{name: cloudpickle.loads(data)})
    return result


def absent_task(why: str, bounds: Any, fitness_offset: float) -> Task:
    """Stands for a task whose code is not here."""

    def refuse(*_: Any) -> Any:
        raise UserError(
            f"This result's task {why}, so it cannot evaluate. "
            "Give it again, as in result.reevaluate(task=task)."
        )

    return Task(init=refuse, evaluate=refuse, bounds=bounds, fitness_offset=fitness_offset)


def living(population: Population) -> Any:
    alive = np.asarray(population.alive)
    return objects.revealed(jax.tree.map(lambda x: np.asarray(x)[alive], population))


def columns(rows: Sequence[Row]) -> dict[str, np.ndarray]:
    return {name: np.array([row[name] for row in rows]) for name in (rows[0] if rows else ())}
