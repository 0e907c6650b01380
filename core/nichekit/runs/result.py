"""`Result`, what a run leaves: its survivors and its metrics."""

import contextlib
import functools
import logging
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import cloudpickle
import jax
import numpy as np

from nichekit.config.experiment import Experiment
from nichekit.config.gin_files import FROM_PYTHON
from nichekit.config.snapshot import Snapshot
from nichekit.engine import contracts, require
from nichekit.engine.errors import UserError
from nichekit.engine.types import Population, Row, State, Task, Tree
from nichekit.files import arrays, objects
from nichekit.hooks.registry import Registry
from nichekit.host.callbacks import HostCalls
from nichekit.inputs import named_descriptors, warm_start
from nichekit.machine import choices, forks
from nichekit.runs import advice, correction, saving
from nichekit.runs.correction import MetricSetup
from nichekit.runs.program import Program
from nichekit.runs.result_table import table_columns
from nichekit.store.history import PopulationSample
from nichekit.store.provenance import Provenance, task_settings

if TYPE_CHECKING:
    import pandas
    from matplotlib.figure import Figure

_log = logging.getLogger("nichekit")


class Origin(NamedTuple):
    """How a result was made, which is what its folder needs beside the arrays."""

    title: str
    saved: Snapshot
    facts: Mapping[str, Any]  # entries for run.json
    status: str = "finished"

    @classmethod
    def of(
        cls,
        experiment: Experiment,
        program: Program,
        provenance: Provenance,
        descriptor_names: Sequence[str],
        gene_names: Sequence[str],
    ) -> "Origin":
        loop = experiment.loop
        facts = {
            "devices": loop.mesh.size if loop.mesh else 1,
            "scores": program.score_columns(),
            "noisy": not loop.task.deterministic,
            **({"descriptor_names": list(descriptor_names)} if descriptor_names else {}),
            **({"gene_names": list(gene_names)} if gene_names else {}),
            **provenance.to_record(),
        }
        return cls(experiment.title, experiment.saved, facts)


class Individual(NamedTuple):
    """One survivor, and its `row` in the population."""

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
    # Released programs may pass these by name, so the names stay. They hold a function that
    # builds the run's metrics, the samples for `history`, and `centroids` for when `state` is None.
    _yardstick: Callable[[], MetricSetup] | None = field(default=None, repr=False)
    _glimpses: Sequence[PopulationSample] = field(default=(), repr=False)
    _centroids: np.ndarray | None = field(default=None, repr=False)
    # A correction has no origin of its own, and keeps here the `_names` of the run that it is of.
    _inherited_names: Mapping[str, Sequence[str]] = field(default_factory=dict, repr=False)

    @property
    def _names(self) -> Mapping[str, Sequence[str]]:
        """The user's `descriptor_names` and `gene_names`, if there are any."""
        facts = self._origin.facts if self._origin else self._inherited_names
        return {kind: facts[kind] for kind in ("descriptor_names", "gene_names") if kind in facts}

    @property
    def title(self) -> str:
        """A name for the run, such as those of its task and its competition."""
        return self._origin.title if self._origin else "run"

    @property
    def generation(self) -> int:
        """The population's generation. It is after the last logged one if the run was stopped."""
        return int(self.state.generation if self.state else self.metrics["generation"][-1])

    @property
    def history(self) -> Sequence[PopulationSample]:
        """Samples of about twenty of the generations, the earliest first.

        Each has its `generation`, the count of the `living`, and the `ids`, `born`, `fitness` and
        `descriptors` of up to 2,048 of those.
        """
        return self._glimpses

    @property
    def best(self) -> Individual:
        """The fittest survivor."""
        return self._with_lowest(-np.asarray(self.population.fitness))

    @property
    def centroids(self) -> np.ndarray | None:
        """The centres [C, D] of the first metric's cells, if there is such a grid."""
        leaves = arrays.by_name(self.state.metrics if self.state else ())
        grids = (x for name, x in leaves.items() if name.endswith("grid/centroids"))
        return next(grids, self._centroids)

    def nearest(self, descriptor: Any) -> Individual:
        """Returns the survivor nearest to this descriptor, by unscaled Euclidean distance.

        If the run's descriptors have names, it may be a dict with those.
        """
        target, names = named_descriptors.convert("descriptor", descriptor, batched=False)
        known = tuple(self._names.get("descriptor_names", ()))
        if names and not known and isinstance(descriptor, Mapping):
            raise UserError("This run's descriptors have no names. Give `descriptor` as a list.")
        target = np.atleast_1d(named_descriptors.in_order(target, names, known))
        contracts.shape("descriptor", target, self.population.descriptors.shape[1:])
        if not np.isfinite(target).all():
            raise UserError("`descriptor` must be finite.")
        return self._with_lowest(np.linalg.norm(self.population.descriptors - target, axis=1))

    def reevaluate(self, samples: int = 16, task: Task | None = None) -> "Result":
        """Evaluates the survivors afresh, and returns their means, with one row of metrics.

        On a noisy task, the survivors are partly the lucky, so this scores less than the run.
        The samples' standard deviations are the extras `fitness_spread` and `descriptor_spread`.
        Invalid samples are left out of the means. A survivor with no valid sample is dropped.

        Args:
            samples: How many evaluations of each survivor it spends.
            task: What evaluates them. By default the run's own, if this result has it.
        """
        return reevaluated(self, samples, task, HostCalls())

    def to_frame(self) -> "pandas.DataFrame":
        """Returns a row for each survivor: `fitness`, `descriptor_0`, ..., lineage, extras, genes.

        Objects have one column, which for genotypes is called `genotype`.
        """
        import pandas

        return pandas.DataFrame(table_columns(self.population))

    def plot(self, path: str | Path | None = None) -> "Figure":
        """Draws the curves and the population. Saves the figure if given a path."""
        return Registry().call_first("nichekit_view", view="plot", result=self, path=path)

    def explore(self, path: str | Path | None = None) -> Any:
        """Makes a page that shows each individual. A notebook displays it, and a path saves it."""
        return Registry().call_first("nichekit_view", view="explore", result=self, path=path)

    def save(self, folder: str | Path) -> Path:
        """Writes a new run folder, which `nichekit.load` opens, and returns its path."""
        origin = self._origin
        if not origin:  # all that is known of how it was made is its task
            provenance = {"task": {"settings": task_settings(self.task)}}
            facts = {"provenance": provenance, "scores": list(self.metrics)[2:], **self._names}
            origin = Origin(self.title, Snapshot(f"run.task = {FROM_PYTHON}\n"), facts)
        saving.write_new_folder(self, origin, Path(folder))
        return Path(folder).expanduser()

    def by_id(self, number: int) -> Individual:
        """Returns the survivor with this number in `population.ids`, as explore.html shows it."""
        if number not in self.population.ids:
            raise UserError(f"No survivor has the id {number}.")
        return self._with_lowest(self.population.ids != number)

    def _with_lowest(self, values: np.ndarray) -> Individual:
        if not len(values):
            raise UserError("Nobody survived this run.")
        row = int(values.argmin())
        one = jax.tree.map(lambda x: x[row], self.population)
        return Individual(one.genotypes, float(one.fitness), one.descriptors, one.extras, row)

    def __reduce__(self) -> tuple[Any, ...]:
        """Its arrays always reach another process. Its task, state and metrics do if they can."""
        pickled = {}
        for name in ("task", "state", "_yardstick"):
            with contextlib.suppress(Exception):
                pickled[name] = cloudpickle.dumps(getattr(self, name))
        names = ("population", "metrics", "_origin", "corrected", "_glimpses", "_centroids")
        plain = {name: getattr(self, name) for name in (*names, "_inherited_names")}
        return _unpickle, (pickled, self.task.bounds, self.task.fitness_offset, plain)

    def __copy__(self) -> "Result":
        return replace(self)


def reevaluated(result: Result, samples: int, task: Task | None, calls: HostCalls) -> Result:
    """Does the work of `Result.reevaluate`. A host task's results go through these `calls`."""
    require.count("samples", samples, least=1)
    forks.refuse_if_forked()
    task, count = contracts.component(Task, task or result.task), len(result.population.alive)
    if not count:
        raise UserError("Nobody survived this run.")
    setup = result._yardstick() if result._yardstick else MetricSetup((), 0, count, count)
    generation = int(result.metrics["generation"][-1])
    population, names = _in_order_of_task(result, task)
    is_reordered = names.get("descriptor_names") != result._names.get("descriptor_names")
    metric_states = None if is_reordered else result.state and result.state.metrics
    with choices.kept_in(dict(result._origin.facts.get("choices", {}) if result._origin else {})):
        state, row = correction.reevaluate(
            task, population, setup, samples, generation, metric_states, calls
        )
    if warning := advice.unaveraged_extras_warning(state.population):
        _log.warning("%s", warning)
    population, state = living(state.population), objects.resolve_refs(state)
    return Result(
        task,
        population,
        columns([row]),
        state,
        _yardstick=result._yardstick,
        _inherited_names=names,
    )


def _in_order_of_task(result: Result, task: Task) -> tuple[Population, dict[str, Sequence[str]]]:
    """The survivors with their genes in this task's order, and the names that its results have."""
    population, names = result.population, dict(result._names)
    if not (host := task.host):
        return population, names
    if (genes := host.initializer.columns) and "gene_names" in names:
        read, like = warm_start.read_genotypes(result), population.genotypes
        population = replace(
            population, genotypes=warm_start.conform_to(read, like, "result", genes)
        )
        names["gene_names"] = genes
    if host.schema is None:
        host.probe()
    if host.schema and host.schema.descriptor_names:
        names["descriptor_names"] = list(host.schema.descriptor_names)
    return population, names


def make_result(
    experiment: Experiment,
    origin: Origin,
    state: State,
    rows: Sequence[Row],
    history: Sequence[PopulationSample],
) -> Result:
    """The result of a search that has reached this state and logged these rows."""
    loop, state = experiment.loop, jax.device_get(state)
    metric_setup = functools.partial(
        MetricSetup.of, loop.metrics, experiment.seed, loop.population_size, loop.batch_size
    )
    return Result(
        loop.task,
        living(state.population),
        columns(rows),
        objects.resolve_refs(state),
        _origin=origin,
        _yardstick=metric_setup,
        _glimpses=tuple(history),
    )


def _unpickle(pickled: dict[str, bytes], bounds: Any, offset: float, plain: Any) -> Result:
    result = Result(absent_task("could not be sent to this process", bounds, offset), **plain)
    for name, data in pickled.items():
        with contextlib.suppress(Exception):
            result = replace(result, **{name: cloudpickle.loads(data)})
    return result


def absent_task(why: str, bounds: Any, fitness_offset: float) -> Task:
    """A task with only bounds and an offset, for a result whose task's code is not here."""

    def refuse(*_: Any) -> Any:
        raise UserError(
            f"This result's task {why}, so it cannot evaluate. "
            "Give it again, as in result.reevaluate(task=task)."
        )

    return Task(init=refuse, evaluate=refuse, bounds=bounds, fitness_offset=fitness_offset)


def living(population: Population) -> Any:
    """The living individuals of a population, as NumPy arrays and `Objects`."""
    alive = np.asarray(population.alive)
    return objects.resolve_refs(jax.tree.map(lambda x: np.asarray(x)[alive], population))


def columns(rows: Sequence[Row]) -> dict[str, np.ndarray]:
    """Turns logged rows into an array for each column."""
    return {name: np.array([row[name] for row in rows]) for name in (rows[0] if rows else ())}
