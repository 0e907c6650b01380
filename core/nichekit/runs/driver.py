"""The `Driver`, which advances a search to its end for the command, `run` and sweeps."""

import contextlib
import functools
import logging
import math
import signal
import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils

from nichekit.config import budget
from nichekit.config.experiment import Experiment
from nichekit.engine import keys
from nichekit.engine.errors import UserError, describe
from nichekit.engine.types import Row, State
from nichekit.files import storage
from nichekit.hooks import observers
from nichekit.inputs import extras, named_descriptors
from nichekit.machine import choices
from nichekit.runs import advice, loading, saving
from nichekit.runs.host_session import HostSession
from nichekit.runs.journal import Halted, Interrupted, Journal
from nichekit.runs.program import Program
from nichekit.runs.result import Origin, Result, living, make_result, reevaluated
from nichekit.store import history, migration
from nichekit.store.folder import RunFolder, corrected_metrics, free_name
from nichekit.store.provenance import Provenance

_log = logging.getLogger("nichekit")
_SECONDS_BETWEEN_STOPS = 2.0


class Driver:
    """Runs one experiment. Of several processes that share a run, the first keeps the folder.

    Args:
        experiment: What to run.
        program: A compiled loop of the same settings, to use in place of compiling this one's.
        should_stop: Asked between generations. If it is true, the run saves and stops.
        provenance: What to record as the experiment's, if that was taken earlier.
    """

    def __init__(
        self,
        experiment: Experiment,
        program: Program | None = None,
        should_stop: Callable[[], bool] = lambda: False,
        provenance: Provenance | None = None,
    ) -> None:
        assert experiment.registry
        self.experiment, self.journal = experiment, Journal()
        self.state: State | None = None
        self.outputs: list[Path] = []  # what plugins added to the folder, to show the user
        self._provenance = provenance or Provenance.of(experiment)
        self._shared_program, self._loop = program, (program or experiment).loop
        self._should_stop = should_stop
        self._observe_hook = observers.combine(experiment.registry, experiment.observers)
        most_batches = None if experiment.evaluations is None else experiment.generations + 1
        self._host = HostSession(self._loop, experiment.seed, experiment.initial, most_batches)
        self._working_folder = storage.WorkingFolder()
        self._adviser = advice.Adviser(experiment.loop, experiment.generations)
        self._history: tuple[history.PopulationSample, ...] = ()
        self._corrected: Result | None = None
        self._stored_choices: dict[str, str] = {}

    @functools.cached_property
    def program(self) -> Program:
        self._host.probe()
        return self._shared_program or Program(self._loop, earlier_choices=self._stored_choices)

    def start(self, out: Path | None, shown: bool) -> Path | None:
        """Runs from the beginning in a new folder, by default under runs/. See `finish`."""
        if out and _is_first_process():
            RunFolder(out).require_free()  # before the user's function is called
        with self._host.reserved():
            try:
                facts = (
                    self._origin.facts
                )  # a run that cannot work is refused before it has a folder
            except KeyboardInterrupt:
                self._save_first_calls(out)
                raise
            out = out and self._working_folder.locate(out)
            if _is_first_process():
                out = out or self._free_name()
                self.journal = Journal.create(out, self._stem, self.experiment.saved, **facts)
            else:
                self.journal = Journal(out or Path("runs", self._stem), writes=False)
            with self.journal:
                return self.finish(shown)

    def resume(self, path: Path, shown: bool) -> Path | None:
        """Goes on from the folder's last checkpoint to the experiment's length. See `finish`."""
        experiment, folder, stored = self.experiment, RunFolder(path), Journal(path)
        code_differs = self._check_provenance(folder)
        names = folder.read_record().get("descriptor_names", ())
        named_descriptors.restore_order(self._loop.task, names)
        self.journal = stored if _is_first_process() else Journal(path, writes=False)
        with self._host.reserved(), self.journal:
            total = folder.read_settings().get("run.generations")
            extended = _is_first_process() and total != experiment.generations
            new_config = experiment.saved.config if extended else ""
            if experiment.evaluations is not None and experiment.corrected_samples:
                experiment = self.experiment = self._less_earlier_corrections(folder.read_record())
            self._stored_choices = folder.read_record().get("choices", {})
            shared = self._shared_program
            chose_otherwise = shared and self._stored_choices.items() - shared.choices.items()
            check_code = code_differs and experiment.evaluations is None  # no call is to spare
            if self._host.restore_from(RunFolder(path.absolute()), check_code) or chose_otherwise:
                self._shared_program = None
            state = stored.restore(
                self.program.shapes, experiment.generations, new_config, self._migrate
            )
            if not RunFolder(stored.path or path).read_record()[
                "scores"
            ]:  # it was stopped before it knew its shapes
                self.journal.note(**self._origin.facts)
            self.state = state and jax.device_put(state, self.program.sharding)
            self._history = history.read(
                RunFolder(stored.path or path), int(state.generation) if state else -1
            )
            # The row that ended a shorter run may not be one that this run logs.
            stored.rows = [r for r in stored.rows if r["generation"] % experiment.log_every == 0]
            return self.finish(shown)

    def warn_if_begun_otherwise(self, initial: Any) -> None:
        """Warns if this warm start is not the one that the stored run has had."""
        if not self._host.began_with(initial):
            _log.warning(
                "`initial` is not used: the run began with other genotypes, and goes on from its "
                "survivors. To start from these, give a new `out`."
            )

    def finish(self, shown: bool = False) -> Path | None:
        """Runs to the last generation. Returns the folder, if this process has written one."""
        with self._host.reserved():
            return self._finish(shown)

    def _finish(self, shown: bool) -> Path | None:
        experiment, journal, is_first = self.experiment, self.journal, _is_first_process()
        try:
            with self._host.running(self.program.callers, self._folder, journal.signals) as on_save:
                journal.follow(
                    self._advance_in_chunks(),
                    experiment.generations,
                    experiment.checkpoint_seconds,
                    shown=shown and is_first,
                    on_row=self._observe,
                    on_save=on_save,
                    stop=self._signal_to_stop_on,
                )
        except (Interrupted, Halted) as stop:
            self._save_on_interrupt(stop)
            raise
        if folder := self._folder:  # before the correction, which may take long
            saving.write_population(self.result(), journal)
        if experiment.corrected_samples and is_first and journal.rows[-1]["population_size"]:
            self._corrected = self._correct(experiment.corrected_samples)
        if not (folder := self._folder):
            return None
        saving.write_correction(self.result(), journal)
        self._host.forget_calls()
        if experiment.reports:
            self.outputs = saving.write_outputs(self.result(), folder.path, experiment.registry)
        return folder.path

    def result(self, status: str = "finished") -> Result:
        """The result as of the last generation that was accepted."""
        assert self.state
        chosen = {"choices": dict(self.program.choices)} if self.program.choices else {}
        origin = self._origin._replace(status=status, facts={**self._origin.facts, **chosen})
        result = make_result(self.experiment, origin, self.state, self.journal.rows, self._history)
        return replace(result, corrected=self._corrected)

    @property
    def _stem(self) -> str:
        return f"{self.experiment.title}-seed{self.experiment.seed}"

    @functools.cached_property
    def _origin(self) -> Origin:
        program = self.program
        if self.experiment.evaluations is not None:
            budget.require_usual_cost(program.loop, program.shapes)
        size = program.shapes.population.descriptors.shape[1]
        names = named_descriptors.of_task(self._loop.task, size), self._host.gene_names
        return Origin.of(self.experiment, program, self._provenance, *names)

    @property
    def _folder(self) -> RunFolder | None:
        """The run's folder, if this process writes one."""
        return RunFolder(path) if (path := self.journal.path) and _is_first_process() else None

    def _free_name(self) -> Path:
        return free_name(self._stem, self._working_folder.locate(Path("runs")))

    def _correct(self, samples: int) -> Result | None:
        """Evaluates the survivors afresh, unless the folder already has that."""
        folder = self._folder
        if folder and folder.read_record().get("corrected", {}).get("samples") == samples:
            with contextlib.suppress(UserError):  # it is damaged
                return loading.with_correction(self.result(), folder).corrected
        return reevaluated(self.result(), samples, None, self._host.calls)

    def _less_earlier_corrections(self, record: dict[str, Any]) -> Experiment:
        """Shortens the run by what the budget has already spent on correcting shorter ones."""
        paid = dict(record.get("paid_corrections", {}))  # their evaluations, by generation
        if row := corrected_metrics(record):
            paid[str(int(row["generation"]))] = int(row["evaluations"])
            self.journal.note(paid_corrections=paid)
        lost = math.ceil(sum(paid.values()) / budget.cost_of_a_generation(self._loop))
        planned = self.experiment.generations
        reached = min(planned, max(map(int, paid), default=0))
        return replace(self.experiment, generations=max(planned - lost, reached))

    def _check_provenance(self, folder: RunFolder) -> bool:
        """Refuses other settings. Other code only draws a warning: it may be a mended function.

        Returns whether the task is known to have changed.
        """
        stored = Provenance.from_folder(folder.path, folder.read_record())
        differences = stored.differences(self._provenance)
        if settings := [d for d in differences if d.kind == "setting"]:
            raise UserError(
                f"{folder.path} was run with {settings[0]}. Give the same, or another `out`."
            )
        if edited := [d.name for d in differences if d.kind == "code"]:
            _log.warning(
                "The Python code or data of the %s differs from that with which %s began. The "
                "survivors keep their old evaluations. If the problem has changed, start a new run "
                "with initial=%r, which evaluates them afresh.",
                " and ".join(edited),
                folder.path,
                str(folder.path),
            )
        for difference in differences:
            if difference.kind in ("package", "unknown"):
                _log.warning("%s was run with %s. It goes on.", folder.path, difference)
        return any("task" in d.roles and d.kind != "unknown" for d in differences)

    def _advance_in_chunks(self) -> Iterator[tuple[int, State, Row | None]]:
        """Yields the generation, its state and its row, for the journal to follow.

        It does so once the loop is compiled, at each log, and with no row between slow logs.
        """
        last, every = self.experiment.generations, self.experiment.log_every
        state = self.program.compile(None if self.state else self.experiment.seed) or self.state
        assert state
        choices.require_same_in_every_process(self.program.choices)
        if self.program.choices:
            self.journal.note(choices=self.program.choices)
        generation, chunk = int(state.generation), 1
        yield generation, state, self._accept(state, generation == last and last % every > 0)
        while generation < last:
            next_log = min(last, (generation // every + 1) * every)
            # Several processes must all stop at the same generations, whatever their clocks say.
            count = min(next_log - generation, chunk if jax.process_count() == 1 else every)
            began = time.perf_counter()
            if self.program.callers:
                state = self._advance_with_host_calls(state)
            else:
                state = self._advance(self.program, state, count)
            generation = int(state.generation)
            chunk = math.ceil(_SECONDS_BETWEEN_STOPS * count / (time.perf_counter() - began))
            yield generation, state, self._accept(state, generation == next_log)
            for caller in self.program.callers:
                if reason := caller.reason_to_halt():
                    raise Halted(reason)

    def _advance(self, program: Program, state: State, count: int) -> State:
        if self._host.initial is not None and int(state.generation) < 0:
            state = self._evaluate_initial(program, state)
        else:
            state = program.advance(state, count)
        jax.block_until_ready(state.generation)  # unlike `int`, this lets signals through
        return state

    def _evaluate_initial(self, program: Program, first: State) -> State:
        """Generation 0 of the user's genotypes, in as many batches as they fill."""
        state = first
        for number, batch in enumerate(self._host.first_batches()):
            key = keys.for_batch(first.key, number)
            state = program.step(replace(state, generation=first.generation, key=key), *batch)
        return replace(state, key=first.key)

    def _advance_with_host_calls(self, state: State) -> State:
        """One generation. If an extra needs a wider type, it is done again from the same calls."""
        calls, is_first = self._host.calls, int(state.generation) < 0

        def advance(program: Program) -> State:
            start = state
            if program is not self.program:
                seed = self.experiment.seed
                start = program.compile(seed if is_first else None) or extras.cast(
                    state, program.shapes
                )
            advanced = calls.run(lambda: self._advance(program, start, 1))
            if not calls.outgrown:
                self.program = program
            return advanced

        calls.is_starting = is_first
        build = functools.partial(Program, self._loop, earlier_choices=self.program.choices)
        try:
            return calls.run_until_it_fits(build, advance, self.program)
        except UserError as error:
            raise Halted(str(error)) from error.__cause__
        except KeyboardInterrupt:  # the user's function raised it, as an observer may
            self.journal.signals.append(signal.SIGINT)
            raise Halted from None

    def _accept(self, state: State, logged: bool) -> Row | None:
        """Makes the state the current one, unless it shows a fault. Returns its row if `logged`."""
        row = self.program.row(state) if logged else None
        advice.refuse_nan_scores(self._loop.competition, state.nan_scores, state.generation)
        if row:
            self._adviser.check(state, row)
            self._extend_history(state, int(row["generation"]))
        self.state = state
        if self.program.callers:
            self._host.release(state)
        return row

    def _extend_history(self, state: State, generation: int) -> None:
        if generation % self.experiment.log_every:
            return
        before = self._history
        self._history = history.extend(
            before, state.population, generation, self._loop.competition.constrained
        )
        if self._history is not before and (folder := self._folder):
            history.save(folder, self._history[-1])

    def _migrate(self, stored: dict[str, Any]) -> dict[str, Any]:
        return migration.checkpoint(stored, self.experiment.loop, self.program.shapes)

    def _save_first_calls(self, out: Path | None) -> None:
        """Makes the folder of a run that has paid for its first calls, and has not compiled yet."""
        if out and _is_first_process() and self._host.call_log.batches:
            folder = RunFolder(self._working_folder.locate(out))
            folder.create(
                self.experiment.saved, status="interrupted", **self._provenance.to_record()
            )
            self._host.call_log.write(folder.calls)

    def _save_on_interrupt(self, stop: Any) -> None:
        """Gives the exception the result so far, and saves a run that has no folder yet."""
        if not (self.state and self.journal.rows):
            return
        stop.result = self.result("failed" if isinstance(stop, Halted) else "interrupted")
        stop.folder = self.journal.path
        if not stop.folder:
            stop.folder = stop.result.save(self._free_name())
            self._host.call_log.write(RunFolder(stop.folder).calls)
        if isinstance(stop, Halted):
            stop.args = (f"{stop}\nThe run is saved in {stop.folder}, and can be resumed.",)

    def _signal_to_stop_on(self, received: int) -> int:
        """The number of the signal, or 0 to go on. Processes that share a run stop together."""
        if jax.process_count() > 1:
            return int(multihost_utils.process_allgather(np.int32(received)).max())
        return received or (signal.SIGTERM if self._should_stop() else 0)

    def _observe(self, row: Row, final: bool) -> None:
        if not _is_first_process():
            return
        try:
            self._observe_hook(
                row=row,
                folder=self.journal.path,
                final=final,
                population=lambda: self.state and living(jax.device_get(self.state.population)),
            )
        except Exception as error:
            if not self.journal.path:  # a caller in Python wants its own exception
                raise
            raise UserError(f"An observer failed: {describe(error)}") from error


def _is_first_process() -> bool:
    return jax.process_index() == 0
