"""`Result`, what a run leaves: its survivors and its metrics."""

import contextlib
import functools
import logging
from collections.abc import Callable, Iterator, Mapping, Sequence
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
from nichekit.inputs import designs, named_descriptors, warm_start
from nichekit.inputs.space import Space
from nichekit.machine import choices, forks
from nichekit.runs import advice, archive, correction, saving
from nichekit.runs.correction import MetricSetup
from nichekit.runs.program import Program
from nichekit.runs.result_table import table_columns
from nichekit.store.history import PopulationSample
from nichekit.store.provenance import Provenance, task_settings

if TYPE_CHECKING:
    import pandas
    from matplotlib.figure import Figure

_log = logging.getLogger("nichekit")
NAMING_FACTS = ("descriptor_names", "gene_names", "space", "scale_free", "constrained")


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
            **({"space": loop.task.space.to_record()} if loop.task.space else {}),
            **({"scale_free": True} if loop.competition.scale_free or loop.task.space else {}),
            **({"constrained": True} if loop.competition.constrained else {}),
            **provenance.to_record(),
        }
        return cls(experiment.title, experiment.saved, facts)


class Individual(NamedTuple):
    """One survivor, and its `row` in the population. In a space, its genotype is in your words."""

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
    # A correction or a subset has no origin of its own, and keeps here the `_names` of its run.
    _inherited_names: Mapping[str, Any] = field(default_factory=dict, repr=False)
    _archived: Population | None = field(default=None, repr=False)  # if `state` cannot give it

    @property
    def _names(self) -> Mapping[str, Any]:
        """The entries of run.json that say how to read the population in the user's terms."""
        facts = self._origin.facts if self._origin else self._inherited_names
        return {kind: facts[kind] for kind in NAMING_FACTS if kind in facts}

    @property
    def descriptor_names(self) -> tuple[str, ...]:
        """The descriptors' names, in their order, or `()` if they have none."""
        return tuple(self._names.get("descriptor_names", ()))

    @property
    def gene_names(self) -> tuple[str, ...]:
        """The genes' names, if the first genotypes came as a table with columns, or else `()`."""
        return tuple(self._names.get("gene_names", ()))

    @property
    def descriptor_scales(self) -> np.ndarray:
        """Each descriptor's scale [D]: the width of its bounds, or else the population's range."""
        return archive.spans(self.population, self.task.bounds)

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
        """The fittest survivor that is feasible."""
        return self._with_lowest(-np.asarray(self.population.fitness), self._eligible())

    @property
    def archive(self) -> "Result":
        """The best that the run has found: its archive if it keeps one, and else the survivors.

        It holds only the feasible, and may be empty. Its `metrics` are still those of the run.
        """
        kept = self._archived or archive.kept_in(self.state) or self.population
        whole = replace(self, population=kept)
        return whole.subset(archive.feasible_rows(kept))

    def select(self, count: int) -> "Result":
        """Returns this many of the `archive`, good and unlike each other, the fittest first.

        No two have equal genotypes. If there are too few, it returns all, and warns.
        """
        require.count("count", count, least=1)
        candidates = self.archive
        if len(candidates) < count:  # a grid keeps one in each cell, and the survivors may be more
            candidates = max(
                candidates, self.subset(archive.feasible_rows(self.population)), key=len
            )
        if not len(candidates):
            raise UserError(self._why_there_is_nobody())
        return candidates.subset(
            Registry().call_first("nichekit_select", result=candidates, count=count)
        )

    def subset(self, rows: Any) -> "Result":
        """Returns a result with only these rows of the population, given as indices or a mask."""
        try:
            chosen = np.arange(len(self))[np.asarray(rows) if np.size(rows) else []]
        except IndexError as error:
            raise UserError(
                f"`rows` must be indices or a mask of the population ({error})."
            ) from None
        return Result(
            self.task,
            jax.tree.map(lambda x: x[chosen.ravel()], self.population),
            self.metrics,
            _yardstick=self._yardstick,
            _centroids=self.centroids,
            _inherited_names=self._names,
        )

    def __repr__(self) -> str:
        return f"<Result of {self.title}, with {len(self)} individuals. to_frame() lists them.>"

    def __len__(self) -> int:
        """How many individuals the population has."""
        return len(self.population.alive)

    def __bool__(self) -> bool:
        return True  # even if nobody is in it

    def __iter__(self) -> Iterator[Individual]:
        """Goes through the population's individuals, in its order."""
        return map(self._individual, range(len(self)))

    @property
    def centroids(self) -> np.ndarray | None:
        """The centres [C, D] of the first metric's cells, if there is such a grid."""
        leaves = arrays.by_name(self.state.metrics if self.state else ())
        grids = (x for name, x in leaves.items() if name.endswith("grid/centroids"))
        return next(grids, self._centroids)

    def nearest(self, descriptor: Any) -> Individual:
        """Returns the feasible survivor nearest to this descriptor, by Euclidean distance.

        Each axis is divided by its `descriptor_scales`, unless the task has no bounds and the
        competition scaled nothing. If descriptors have names, it may be a dict of those.
        """
        target, names = named_descriptors.convert("descriptor", descriptor, batched=False)
        known = self.descriptor_names
        if names and not known and isinstance(descriptor, Mapping):
            raise UserError("This run's descriptors have no names. Give `descriptor` as a list.")
        if names and known and set(names) != set(known):
            raise UserError(f"`descriptor` must have each of {list(known)}, not {list(names)}.")
        target = np.atleast_1d(named_descriptors.in_order(target, names, known))
        contracts.shape("descriptor", target, self.population.descriptors.shape[1:])
        if not np.isfinite(target).all():
            raise UserError("`descriptor` must be finite.")
        gaps = self.population.descriptors - target
        if self.task.bounds is not None or self._names.get("scale_free"):
            gaps = gaps / self.descriptor_scales
        return self._with_lowest(np.linalg.norm(gaps, axis=1), self._eligible())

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

        Named descriptors and a space's parameters have their own names. Objects have one column,
        which for genotypes is called `genotype`.
        """
        import pandas

        table: dict[str, Any] = table_columns(self.population, self.task, self.descriptor_names)
        for name, column in table.items() if self.task.space else ():
            if column.dtype == object:  # or pandas would make NaN of a None among texts
                table[name] = pandas.Series(column, dtype=object)
        return pandas.DataFrame(table)

    def plot(self, path: str | Path | None = None) -> "Figure":
        """Draws the curves and the population. Saves the figure if given a path."""
        return Registry().call_first("nichekit_view", view="plot", result=self, path=path)

    def explore(self, path: str | Path | None = None) -> Any:
        """Makes a page that shows each individual. A notebook displays it, and a path saves it."""
        return Registry().call_first("nichekit_view", view="explore", result=self, path=path)

    def gallery(self, draw: Callable[..., Any], path: str | Path | None = None) -> "Figure":
        """Draws individuals side by side, each placed by its descriptor, beside a map of them.

        Of a whole run it shows `select(12)`. Of a part, such as `select` gives, it shows up to 36.

        Args:
            draw: `(axes, genotype)` draws one on Matplotlib axes. Or a function of the genotype
                alone, which returns an image or a text.
            path: Where to save the figure.
        """
        shown = self.select(12) if self._origin or len(self) > 36 else self
        whole = self if shown is self else self.archive
        return Registry().call_first(
            "nichekit_gallery", result=shown, among=whole, draw=draw, path=path
        )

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
        """Returns the individual with this id, as explore.html shows it.

        If it is no survivor but is in the `archive`, its `row` is the one that it has there.
        """
        holder = self if number in self.population.ids else self.archive
        if number not in holder.population.ids:
            raise UserError(f"No survivor has the id {number}.")
        return holder._with_lowest(holder.population.ids != number)

    def _eligible(self) -> np.ndarray | None:
        """The feasible rows. If there are none, a search that had no constraints gives any row."""
        if len(rows := archive.feasible_rows(self.population)):
            return rows
        if len(self.population.alive) and not self._names.get("constrained"):
            _log.warning("%s", self._why_there_is_nobody())
            return None
        raise UserError(self._why_there_is_nobody())

    def _why_there_is_nobody(self) -> str:
        if not len(self.population.alive):
            return "Nobody survived this run."
        return (
            "No survivor is feasible: each has a `violation` above 0. Run for longer, or loosen "
            "the constraints. to_frame() shows how near they came."
        )

    def _with_lowest(self, values: np.ndarray, rows: np.ndarray | None = None) -> Individual:
        return self._individual(
            int(values.argmin() if rows is None else rows[values[rows].argmin()])
        )

    def _individual(self, row: int) -> Individual:
        one = jax.tree.map(lambda x: x[row], self.population)
        genotype = one.genotypes
        if space := self.task.space:
            (genotype,) = space.decode(jax.tree.map(lambda x: x[None], genotype))
        return Individual(genotype, float(one.fitness), one.descriptors, one.extras, row)

    def __reduce__(self) -> tuple[Any, ...]:
        """Its arrays always reach another process. Its task, state and metrics do if they can."""
        pickled = {}
        for name in ("task", "state", "_yardstick"):
            with contextlib.suppress(Exception):
                pickled[name] = cloudpickle.dumps(getattr(self, name))
        names = ("population", "metrics", "_origin", "corrected", "_glimpses", "_centroids")
        plain = {name: getattr(self, name) for name in (*names, "_inherited_names")}
        plain["_archived"] = self._archived or (
            None if "state" in pickled else archive.kept_in(self.state)
        )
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
    setup = setup._replace(
        population_size=max(setup.population_size, count),  # an archive may be the larger
        constrained=bool(result._names.get("constrained")),
    )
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
    if found := named_descriptors.of_task(task, state.population.descriptors.shape[1]):
        names["descriptor_names"] = list(found)
    population, state = living(state.population), objects.resolve_refs(state)
    return Result(
        task,
        population,
        columns([row]),
        state,
        _yardstick=result._yardstick,
        _inherited_names=names,
    )


def _in_order_of_task(result: Result, task: Task) -> tuple[Population, dict[str, Any]]:
    """The survivors with their genes in this task's order, and the names that its results have."""
    population, names = result.population, dict(result._names)
    if task.space:
        population = replace(population, genotypes=designs.read(result, task.space, "result"))
        names["space"] = task.space.to_record()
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
    result = Result(absent_task("", bounds, offset), **plain)
    task = absent_task("could not be sent to this process", bounds, offset, result._names)
    result = replace(result, task=task)
    for name, data in pickled.items():
        with contextlib.suppress(Exception):
            result = replace(result, **{name: cloudpickle.loads(data)})
    return result


def absent_task(
    why: str, bounds: Any, fitness_offset: float, facts: Mapping[str, Any] = {}
) -> Task:
    """A task with no code, for a result whose own is not here. `facts` are those of run.json."""

    def refuse(*_: Any) -> Any:
        raise UserError(
            f"This result's task {why}, so it cannot evaluate. "
            "Give it again, as in result.reevaluate(task=task)."
        )

    space = Space.from_record(facts["space"]) if "space" in facts else None
    return Task(
        init=refuse, evaluate=refuse, bounds=bounds, fitness_offset=fitness_offset, space=space
    )


def living(population: Population) -> Any:
    """The living individuals of a population, as NumPy arrays and `Objects`."""
    alive = np.asarray(population.alive)
    return objects.resolve_refs(jax.tree.map(lambda x: np.asarray(x)[alive], population))


def columns(rows: Sequence[Row]) -> dict[str, np.ndarray]:
    """Turns logged rows into an array for each column."""
    return {name: np.array([row[name] for row in rows]) for name in (rows[0] if rows else ())}
