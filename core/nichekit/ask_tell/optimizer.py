"""`Optimizer`, the search that hands out genotypes and is told their results."""

import contextlib
import contextvars
import functools
import math
import threading
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, Concatenate, ParamSpec, TypeVar

import cloudpickle
import jax
import numpy as np

from nichekit.ask_tell import breeding, repairs, saving, tell_inputs, telling, unused_settings
from nichekit.ask_tell.search import Search
from nichekit.ask_tell.search_state import SearchState
from nichekit.ask_tell.trial_table import Status, TrialTable
from nichekit.ask_tell.trials import Askers, HandedOut, Trial, as_list, is_single
from nichekit.config import budget, gin_files
from nichekit.config.spec import Default, RunSpec, as_lines
from nichekit.engine import contracts, require
from nichekit.engine.errors import UserError, describe
from nichekit.engine.types import Task
from nichekit.files import arrays
from nichekit.inputs import foreign, named_descriptors, numbers
from nichekit.inputs.space import Space
from nichekit.machine import forks
from nichekit.runs.result import Result
from nichekit.store import provenance

P = ParamSpec("P")
T = TypeVar("T")
_calling = contextvars.ContextVar[tuple["Optimizer", ...]]("calling", default=())
_POPULATION_SIZE, _SEED = Default(1024), Default(0)


def _one_at_a_time(
    method: Callable[Concatenate["Optimizer", P], T],
) -> Callable[Concatenate["Optimizer", P], T]:
    """Makes calls from several threads take turns."""

    @functools.wraps(method)
    def in_turn(self: "Optimizer", /, *arguments: P.args, **options: P.kwargs) -> T:
        forks.refuse_if_forked()
        if self in _calling.get():  # its operator is reading it, perhaps from another thread
            return method(self, *arguments, **options)
        context = contextvars.copy_context()
        context.run(_calling.set, (*_calling.get(), self))
        try:
            self._lock.acquire()
            return context.run(method, self, *arguments, **options)
        finally:
            with contextlib.suppress(RuntimeError):  # Ctrl-C came while it waited
                self._lock.release()

    return in_turn


class Optimizer:
    """A search that you drive: get genotypes, evaluate them any way you like, and tell it.

    `ask` gives one batch at a time. `propose` gives trials, which can be told in any order.
    Values are held in 32 bits unless JAX's 64-bit mode is on. You get genotypes in the types of
    `initial`, and each is an exact copy of the one that is kept.

    Threads may share it: their calls take turns. Each call happens whole or not at all, even under
    Ctrl-C, after which `pending` says what is still out.

    Args:
        initial: The first genotypes [B, ...], as an array, a list, a dict of those, or `Objects`.
            All later ones have the same shape and type: floats, integers or booleans. Or a `Space`,
            whose designs you get as a list of dicts. That has the defaults of `run`, and the sizes
            for a budget of 5,000 evaluations.
        competition: A name, a `Competition` or a function. By default `"dns"`.
        reproduction: A name, a `Reproduction` or a function. By default `"iso_line"`.
        population_size: The most individuals that survive a generation.
        bounds: The descriptors' `(low, high)`, or a dict of those by name. The QD score, coverage
            and MAP-Elites need them.
        fitness_offset: Added to fitness in the QD score. Make it at least minus the worst fitness.
        metrics: By default `["projected"]`, or `["nearest_neighbour"]` without bounds.
        seed: The same seed and the same evaluations give the same search.
        encoder: A model that learns the descriptors that compete, from `extras["observations"]`.
        bindings: Settings for components that are given by name, such as `"dns.k=5"`.
        batch_size: How many `ask` gives, and how many compete at once. By default B.
    """

    def __init__(
        self,
        initial: Any,
        competition: Any = None,
        reproduction: Any = None,
        *,
        population_size: int = _POPULATION_SIZE,
        bounds: Any = None,
        fitness_offset: float = 0.0,
        metrics: Sequence[Any] | None = None,
        seed: int = _SEED,
        encoder: Any = None,
        bindings: Sequence[str] = (),
        batch_size: int | None = None,
    ) -> None:
        require.number("fitness_offset", fitness_offset, least=-math.inf)
        frame = initial.copy() if foreign.column_names(initial) else None
        space = initial if isinstance(initial, Space) else None
        if space:
            defaults = budget.sizes(budget.ASSUMED)
        else:
            initial, user_types = numbers.first_batch("initial", initial)
            defaults = {"batch_size": len(jax.tree.leaves(initial)[0])}
        self._lock, self._askers = threading.RLock(), Askers()
        task = Task(
            init=_refuse,
            evaluate=_refuse,
            bounds=bounds,
            fitness_offset=fitness_offset,
            space=space,
        )
        sides = task.bounds if np.iterable(task.bounds) else ()
        least_descriptor_size = max(map(np.size, sides or ()), default=1)
        contracts.bounds(task.bounds, least_descriptor_size)  # now, and not after a costly batch
        arguments = dict(
            competition=competition,
            reproduction=reproduction,
            metrics=metrics,
            encoder=encoder,
            population_size=population_size,
            batch_size=batch_size,
            seed=seed,
        )
        if population_size is _POPULATION_SIZE:
            defaults.setdefault("population_size", int(arguments.pop("population_size")))
        if seed is _SEED:
            defaults["seed"] = int(arguments.pop("seed"))
        # These defaults override a config, which is meant for `run`, but not a binding.
        lines = [f"run.{name} = {value}" for name, value in defaults.items()]
        spec = RunSpec.from_arguments(arguments, [*lines, *as_lines(bindings)])
        experiment = spec.override(task=task).build()
        experiment.saved.warn_of_unused()
        unused_settings.check(loop := experiment.loop, spec.statements())
        if space:
            first = space.sample(jax.random.key(experiment.seed), loop.batch_size)
            initial, user_types = numbers.first_batch("initial", first)
        arrays.require_storable({"genotypes": initial})
        shapes = {n: list(x.shape) for n, x in arrays.by_name({"initial": initial}).items()}
        run_settings = {
            "population_size": loop.population_size,
            "seed": experiment.seed,
            **shapes,
            "batch_size": loop.batch_size,
            **({"columns": repr(foreign.column_names(frame))} if frame is not None else {}),
        }
        # This is taken now, before tracing can change what a function holds.
        self._settings = provenance.of_components(loop, run_settings)
        self._search = search = Search(experiment, initial, user_types, least_descriptor_size)
        search.converter.columns = foreign.column_names(frame)
        self._handed_out = HandedOut(search.converter)
        self._edit_warner = repairs.EditWarner(search.converter)
        self._has_former_default = False
        self._arguments: dict[str, Any] = arguments | dict(
            initial=space or (search.converter.to_user(initial) if frame is None else frame),
            bounds=bounds,
            fitness_offset=fitness_offset,
            bindings=bindings,
        )
        if search.converter.are_objects:  # refuses an operator for numbers before anything is spent
            search.commit(search.with_steps(search.state))

    @_one_at_a_time
    def ask(self, count: int | None = None) -> Any:
        """Returns the next batch, or its first `count`, as arrays, objects or designs.

        Until you `tell` its results, asking again returns the same batch.
        """
        search = self._search
        if count is not None:
            require.integer("count", count, most=search.batch_size)
        count, asked = count or search.batch_size, search.state.trials.rows_with(Status.ASKED)
        breeding.breed_until_ready(search, count - len(asked))
        trials = search.state.trials
        if len(asked):  # they are older than any ready row, so they are taken again first
            trials = trials.with_status(asked, Status.READY)
        rows = trials.rows_with(Status.READY)[:count]
        chosen = trials.genotype_rows if len(rows) == trials.size else trials.genotype_rows[rows]
        batch = search.converter.to_user(chosen.gather())
        self._askers.add_this_thread()
        search.commit(search.state._replace(trials=trials.with_status(rows, Status.ASKED)))
        self._edit_warner.asked = batch
        return batch

    @_one_at_a_time
    def propose(self, count: int) -> list[Trial]:
        """Returns `count` new trials, however many are out already.

        An operator that learns from whole batches, such as `cma`, has only so many `available`.
        """
        require.integer("count", count, least=0)
        breeding.breed_until_ready(self._search, count)
        state = self._search.state
        rows = state.trials.rows_with(Status.READY)[:count]
        state = state._replace(trials=state.trials.with_status(rows, Status.PROPOSED))
        return self._hand_out(state, rows)

    @property
    @_one_at_a_time
    def pending(self) -> list[Trial]:
        """The trials that have been handed out and not yet told, oldest first."""
        state = self._search.state
        return self._hand_out(state, state.trials.pending_rows())

    @property
    @_one_at_a_time
    def available(self) -> float:
        """How many trials `propose` can give now. For most operators that is `math.inf`."""
        return breeding.available(self._search)

    @_one_at_a_time
    def tell(
        self,
        fitness: Any,
        descriptors: Any,
        *,
        extras: Mapping[str, Any] | None = None,
        genotypes: Any = None,
        trials: Any = None,
        jacobians: Any = None,
        repaired: Any = None,
    ) -> dict[str, float]:
        """Takes the results of the batch that you asked for, and returns the metrics.

        Each call is one generation. Report a failed evaluation as NaN, None or masked. If the call
        raises a `UserError`, nothing has changed, and you can tell the same genotypes again.

        Args:
            fitness: [n], one for each genotype.
            descriptors: [n, D].
            extras: Other values to keep with the individuals, by name: arrays [n, ...], or lists
                of texts or other JSON values. Give the same names in every call. Or a list with a
                dict for each genotype.
            genotypes: Genotypes that you evaluated without asking for them, in any number. A batch
                that you did ask for stays pending, and `ask` returns it again.
            trials: The pending trials that these results are for, or their ids, in any order. If
                you give a single one, not in a list, the other arguments have no first axis.
            jacobians: For `cma_mega`, [n, 1 + D, genes]: the gradients of fitness and of each
                descriptor. They are kept as the extra of that name.
            repaired: The genotypes as you evaluated them, if you changed those that you got. These
                are kept in their place, with the same ids and parents.
        """
        search = self._search
        if trials is not None and genotypes is not None:
            raise UserError("Give `trials` or `genotypes`, not both.")
        if repaired is not None and genotypes is not None:
            raise UserError("`repaired` is for what was asked or proposed, not for `genotypes`.")
        if is_single(trials):
            fitness, descriptors, trials = [fitness], [descriptors], [trials]
            if extras is not None:
                named = tell_inputs.as_columns(extras, batched=False).items()
                extras = {name: tell_inputs.as_batch_of_one(x) for name, x in named}
            if jacobians is not None:
                jacobians = [jacobians]
            if repaired is not None and search.converter.are_objects:
                repaired = [repaired]
        trials = [] if trials is None else as_list(trials)
        columns = (foreign.named_columns(extras) or {}).values()
        foreign.require_one_order(fitness, descriptors, genotypes, repaired, *columns)
        state, rows = self._take_told_rows(genotypes, trials)
        evaluation, schema = tell_inputs.to_evaluation(
            search, rows.size, fitness, descriptors, extras, jacobians
        )
        if repaired is not None:
            rows = repairs.apply(search.converter, rows, repaired)
        elif genotypes is not None:
            self._edit_warner.check_external(rows, state.trials)
        else:
            self._edit_warner.check_edits(rows, trials)
        told = telling.Told(rows, evaluation, schema)
        state, batches = telling.run_generation(search, state, told, breed_ahead=not trials)
        assert state.loop_state and state.log
        living_ids = state.loop_state.population.ids

        def commit() -> None:
            search.commit(state)
            if not trials and genotypes is None:
                self._askers.clear()
            if self._handed_out or trials:
                self._handed_out.fill_in_outcomes(rows.ids, trials, batches, living_ids)

        try:
            commit()
        except KeyboardInterrupt:
            commit()  # or the trials could be in, and not know their outcomes
            raise
        return dict(state.log.last)

    @_one_at_a_time
    def replace_descriptors(self, descriptors: Any) -> dict[str, float]:
        """Gives the survivors new descriptors [n, D], in the order of `result.population`.

        They compete again at once, so a grid may drop some. It returns the metrics, which take the
        place of the last logged row.
        """
        search = self._search
        if not (search.state.loop_state and search.state.shapes_fixed):
            raise UserError("Nobody is alive yet, so there are no descriptors to replace.")
        population = search.state.loop_state.population
        alive, all_slots = np.asarray(population.alive), np.array(population.descriptors)
        new, names = named_descriptors.convert("descriptors", descriptors, batched=True)
        assert search.state.steps
        new = named_descriptors.in_order(new, names, search.state.steps.schema.descriptor_names)
        if new.ndim == 1 and all_slots.shape[1] == 1:
            new = new[:, None]
        contracts.shape("descriptors", new, (int(alive.sum()), all_slots.shape[1]))
        all_slots[alive] = search.round_floats("descriptors", new)
        if not np.isfinite(all_slots).all():
            raise UserError("`descriptors` must be finite.")
        state = telling.compete_again(search, all_slots)
        search.commit(state)
        assert state.log
        return dict(state.log.last)

    @property
    @_one_at_a_time
    def result(self) -> Result:
        """The population and the metrics so far."""
        if not self._search.state.log:
            raise UserError("There is no result before the first tell().")
        return self._search.result()

    @_one_at_a_time
    def save(self, path: str | Path) -> None:
        """Writes the whole search, pending trials included, to one NumPy archive with no pickle."""
        arrays.write_arrays(Path(path), self._to_arrays())

    @_one_at_a_time
    def restore(self, path: str | Path) -> None:
        """Goes back to what `save` wrote. This optimizer must have been given the same arguments.

        Of `initial`, only the shapes need to be the same. If a default has changed since the file
        was saved, the search goes on with the default that it had.
        """
        fitting, state = self._read_saved(Path(path))
        self._search, self._settings = fitting._search, fitting._settings
        self._arguments = fitting._arguments
        self._has_former_default |= fitting is not self
        self._handed_out, self._askers = HandedOut(self._search.converter), Askers()
        self._edit_warner = repairs.EditWarner(self._search.converter)
        self._search.commit(state)

    @_one_at_a_time
    def __reduce__(self) -> tuple[Any, ...]:
        """A copy or a pickle holds the arguments, and what `save` would write."""
        try:
            return _unpickle, (cloudpickle.dumps((self._arguments, self._to_arrays())),)
        except Exception as error:
            raise UserError(
                f"This Optimizer's components cannot be pickled ({describe(error)}). Use its "
                "methods `save` and `restore`."
            ) from error

    def _read_saved(self, path: Path) -> tuple["Optimizer", SearchState]:
        """The saved state, and the optimizer that it fits: this, or one with a former default."""
        try:
            return self, saving.read(path, self._search, self._settings)
        except UserError:
            if not saving.may_have_a_former_default(path):
                raise
            experiment = self._search.experiment
            assert experiment.registry
            former = gin_files.every_former_default(experiment.saved.settings, experiment.registry)
            for default in former:
                bindings = [default.text, *as_lines(self._arguments["bindings"])]
                arguments: dict[str, Any] = {**self._arguments, "bindings": bindings}
                with contextlib.suppress(UserError):
                    twin = Optimizer(**arguments)
                    return twin, saving.read(path, twin._search, twin._settings)
            raise

    def _to_arrays(self) -> dict[str, Any]:
        # What follows must be bred by the same compiled function as it will be after restoring.
        self._search.commit(self._search.state._replace(bred_ahead=None))
        return saving.to_arrays(self._search, self._settings, self._has_former_default)

    def _hand_out(self, state: SearchState, rows: np.ndarray) -> list[Trial]:
        """Commits the state with an id for each of these rows, and returns their trials."""
        state = state.with_ids(rows)
        self._search.commit(state)
        return self._handed_out.trials_for(state.trials, rows)

    def _take_told_rows(self, genotypes: Any, trials: list[Any]) -> tuple[SearchState, TrialTable]:
        """Returns the state without the rows that a `tell` is about, and those rows."""
        search, state = self._search, self._search.state
        if genotypes is not None:
            return state.with_external_ids(search.converter.from_user("genotypes", genotypes))
        if trials:
            state, rows = state.pop_trials([getattr(trial, "id", trial) for trial in trials])
            self._handed_out.require_ours(trials, rows)
            return state, rows
        self._askers.refuse_if_late()
        after, rows = state.pop_asked(search.batch_size)
        if rows.size:
            return after, rows
        if len(state.trials.pending_rows()):
            raise UserError("Say which `trials` these evaluations are of.")
        if state.log:
            raise UserError("This batch has been told already. Call ask() for the next one.")
        raise UserError("tell() came before ask(). Call ask() for a batch to evaluate.")


def _unpickle(data: bytes) -> Optimizer:
    arguments, stored = cloudpickle.loads(data)
    optimizer = Optimizer(**arguments)
    optimizer._search.commit(saving.from_arrays(stored, optimizer._search))
    return optimizer


def _refuse(*_: Any) -> Any:
    raise UserError("This task is evaluated by your own code, through ask and tell.")
