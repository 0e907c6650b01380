"""The one driver of a search. The command, `run`, `Optimizer` and a sweep's jobs all call it."""

import functools
import math
import signal
import time
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import multihost_utils

from nichekit.config import gin_files, gin_scope
from nichekit.config.experiment import Experiment
from nichekit.engine import contracts
from nichekit.engine.errors import UserError, describe
from nichekit.engine.types import Row, State, Task
from nichekit.files import objects
from nichekit.problems import extras
from nichekit.runs import advice, identity
from nichekit.runs.correction import Yardstick
from nichekit.runs.hosting import Hosting
from nichekit.runs.journal import Halted, Interrupted, Journal
from nichekit.runs.program import Program, as_row
from nichekit.runs.result import Origin, Result, columns, living, write_findings, write_population
from nichekit.store import history, migration
from nichekit.store.folder import Folder, free_name

_SECONDS_BETWEEN_STOPS = 2.0


class Driver:
    """Of several processes that share a run, the first keeps the folder and the others follow."""

    def __init__(
        self,
        experiment: Experiment,
        program: Program | None = None,
        halted: Callable[[], bool] = bool,
    ) -> None:
        self.experiment, self._halted = experiment, halted
        self._objects = (
            identity.of(experiment.loop)
            if gin_scope.FROM_PYTHON in experiment.saved.config
            else None
        )
        self._shared, self._loop = program, (program or experiment).loop
        self._hosting, self.journal = Hosting(self._loop.task, experiment.initial), Journal()
        self.state: State | None = None
        self._adviser = advice.Adviser(experiment.loop, experiment.generations)
        self._corrected: Result | None = None
        self._glimpses: list[history.Glimpse] = []

    @functools.cached_property
    def program(self) -> Program:
        self._hosting.probe()
        return self._shared or Program(self._loop)

    def start(self, out: Path | None, shown: bool, **more: Any) -> Path | None:
        """A run in a new folder, by default under runs/. Returns the folder."""
        facts = self._origin.facts  # a run that cannot work is refused before it has a folder
        self.journal = Journal(out or Path("runs", self._stem), writes=False)
        if jax.process_index() == 0:
            self.journal = Journal.create(out, self._stem, self.experiment.saved, **facts, **more)
        with self.journal:
            return self.finish(shown)

    def resume(self, path: Path, shown: bool) -> Path | None:
        """Goes on from the folder's last checkpoint, to the experiment's length."""
        experiment, stored, leads = self.experiment, Journal(path), jax.process_index() == 0
        self.journal = stored if leads else Journal(path, writes=False)
        with self.journal:
            total = gin_files.settings(Folder(path).config).get("run.generations")
            config = experiment.saved.config if leads and total != experiment.generations else ""
            if self._hosting.adopt(Folder(path)):
                self._shared = None
            state = stored.restore(
                self.program.shapes, experiment.generations, config, self._migrated
            )
            self.state = state and jax.device_put(state, self.program.sharding)
            self._glimpses = history.read(Folder(path), int(state.generation) if state else -1)
            # The row that ended a shorter run may not be one that this run logs.
            stored.rows = [r for r in stored.rows if r["generation"] % experiment.log_every == 0]
            return self.finish(shown)

    def finish(self, shown: bool = False) -> Path | None:
        """Runs to the last generation, and leaves the result in the folder if there is one."""
        experiment, path, leads = self.experiment, self.journal.path, jax.process_index() == 0
        last, seconds = experiment.generations, experiment.checkpoint_seconds
        folder, signals = Folder(path) if path and leads else None, self.journal.signals
        try:
            with self._hosting.running(self.program.callers, folder, signals.__len__) as on_save:
                self.journal.follow(
                    self._stops(),
                    last,
                    seconds,
                    shown=shown and leads,
                    on_row=self._observe,
                    on_save=on_save,
                    stop=self._signal,
                )
        except (Interrupted, Halted) as stop:
            self._rescue(stop)
            raise
        if path and leads:  # first, since a correction may take long
            write_population(self.result(), self.journal)
        if experiment.corrected_samples and leads and self.journal.rows[-1]["population_size"]:
            self._corrected = self.result().reevaluate(experiment.corrected_samples)
        if path and leads:
            write_findings(self.result(), self.journal)
        return path if leads else None

    def take(self, state: State, measured: Mapping[str, Any], counts: Any = None) -> Row:
        """A state that was reached elsewhere. After an error nothing has changed.

        `counts` may hold the state's own, where those have been fetched already.
        """
        self._arrive(state, row := as_row(counts or state, measured), counts)
        return row

    def result(self) -> Result:
        assert self.state
        state = jax.device_get(self.state)
        return Result(
            self.experiment.loop.task,
            living(state.population),
            columns(self.journal.rows),
            objects.revealed(state),
            self._origin,
            self._corrected,
            functools.partial(_same, Yardstick.of(self.experiment.loop, self.experiment.seed)),
            tuple(self._glimpses),
        )

    @property
    def _stem(self) -> str:
        return f"{self.experiment.title}-seed{self.experiment.seed}"

    @functools.cached_property
    def _origin(self) -> Origin:
        experiment, mesh = self.experiment, self.experiment.loop.mesh
        facts = {"devices": mesh.size if mesh else 1, "scores": self.program.scores()}
        facts["noisy"] = not experiment.loop.task.deterministic
        if self._objects:
            facts["objects"] = self._objects
        return Origin(experiment.title, experiment.saved, facts)

    def _rescue(self, stop: Any) -> None:
        """Gives the exception the result so far, and a folder to a run that has none."""
        if self.state and self.journal.rows:
            stop.result, stop.folder = self.result(), self.journal.path
            if not stop.folder:
                stop.folder = stop.result.save(free_name(self._stem))
                self._hosting.receipts.write(Folder(stop.folder).calls)
            if type(stop) is Halted:
                stop.args = (
                    f"{stop.args[0]}\nThe run is saved in {stop.folder}, and can be resumed.",
                )

    def _stops(self) -> Iterator[tuple[int, State, Row | None]]:
        """Yields once compiled, at each log, and between slow logs with no row."""
        last, every = self.experiment.generations, self.experiment.log_every
        state = self.program.compile(None if self.state else self.experiment.seed) or self.state
        assert state
        generation, most = int(state.generation), 1
        yield generation, state, self._stop_at(state, generation == last and last % every > 0)
        while generation < last:
            next_log = min(last, (generation // every + 1) * every)
            # Several processes must all stop at the same generations, whatever their clocks say.
            count = min(next_log - generation, most if jax.process_count() == 1 else every)
            began = time.perf_counter()
            state = self._on_host(state) if self.program.callers else self._advanced(state, count)
            generation = int(state.generation)
            most = math.ceil(_SECONDS_BETWEEN_STOPS * count / (time.perf_counter() - began))
            yield generation, state, self._stop_at(state, generation == next_log)
            for reason in filter(None, (caller.halt() for caller in self.program.callers)):
                raise Halted(reason)

    def _stop_at(self, state: State, logged: bool) -> Row | None:
        self._arrive(state, row := self.program.row(state) if logged else None)
        if self.program.callers:
            self._hosting.settle(state)
        return row

    def _advanced(self, state: State, count: int) -> State:
        if self._hosting.initial is not None and int(state.generation) < 0:
            start = state
            for number, batch in enumerate(self._hosting.first_batches(self._loop.offspring_size)):
                own = replace(state, generation=start.generation, key=apart(start.key, number))
                state = replace(self.program.step(own, *batch), key=start.key)
        else:
            state = self.program.advance(state, count)
        jax.block_until_ready(state.generation)  # unlike `int`, this lets signals through
        return state

    def _on_host(self, state: State) -> State:
        """One generation. It is done again, from the same calls, if an extra changes type."""
        while True:
            new = jax.block_until_ready(self._advanced(state, 1))
            if self._hosting.attempt.lost:
                raise Halted(self._hosting.attempt.lost)
            if not self._hosting.attempt.cramped:
                return new
            self._hosting.attempt.cramped, self.program = False, Program(self._loop)
            state = extras.cast(state, self.program.shapes)

    def _migrated(self, stored: dict[str, Any]) -> dict[str, Any]:
        return migration.checkpoint(stored, self.experiment.loop, self.program.shapes)

    def _arrive(self, state: State, row: Row | None, counts: Any = None) -> None:
        """Takes the state as the current one, unless it shows a fault."""
        competition = self.experiment.loop.competition
        if faults := int((counts or state).nan_scores):
            raise UserError(
                f"In {contracts.label(competition)}: {faults} living individuals got NaN scores "
                f"by generation {int(state.generation)}. Empty slots have fitness -inf, so mask "
                "them before any arithmetic. `nichekit check` tries the usual causes."
            )
        if row:
            self._adviser.look(state.population, row)
            self._remember(state, int(row["generation"]))
        self.state = state

    def _remember(self, state: State, generation: int) -> None:
        if generation % self.experiment.log_every or not history.is_due(self._glimpses, generation):
            return
        self._glimpses.append(history.of(state.population, generation))
        if self.journal.path and jax.process_index() == 0:
            history.save(Folder(self.journal.path), self._glimpses[-1])

    def _signal(self, own: int) -> int:
        """The signal on which to stop, or 0. Processes that share a run stop together."""
        if jax.process_count() > 1:
            return int(multihost_utils.process_allgather(np.int32(own)).max())
        return own or (signal.SIGTERM if self._halted() else 0)

    def _observe(self, row: Row, final: bool) -> None:
        if jax.process_index() > 0:
            return
        try:
            self.experiment.observe(
                row=dict(row),
                folder=self.journal.path,
                final=final,
                population=lambda: self.state and living(jax.device_get(self.state.population)),
            )
        except Exception as error:
            if not self.journal.path:  # a caller in Python wants its own exception
                raise
            raise UserError(f"An observer failed: {describe(error)}") from error


def _same(yardstick: Yardstick, task: Task) -> Yardstick:
    return yardstick


def apart(key: Any, number: Any) -> Any:
    """A run's key, or from 1 on one with random numbers of its own, for one more batch."""
    own = jax.random.fold_in(jax.random.wrap_key_data(key), jnp.uint32(2**31) + jnp.uint32(number))
    return jnp.where(number > 0, jax.random.key_data(own), key)
