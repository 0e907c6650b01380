"""The one driver of a search. The command, `run`, `Optimizer` and a sweep's jobs all call it."""

import logging
import math
import time
from collections.abc import Iterator
from pathlib import Path

import jax

from nichekit.config import gin_files
from nichekit.config.experiment import Experiment
from nichekit.engine import contracts
from nichekit.engine.errors import UserError, describe
from nichekit.engine.types import Evaluation, Row, State, Tree
from nichekit.files import arrays
from nichekit.runs.folder import Folder
from nichekit.runs.journal import Journal
from nichekit.runs.program import Program
from nichekit.runs.result import Result, columns, living, write_report

_log = logging.getLogger("nichekit")
_SECONDS_BETWEEN_STOPS = 2.0


class Driver:
    """Of several processes that share a run, the first keeps the folder and the others follow."""

    def __init__(self, experiment: Experiment, program: Program | None = None) -> None:
        self.experiment, self.program = experiment, program or Program(experiment.loop)
        self.journal = Journal()
        self.state: State | None = None
        self._advised: set[str] = set()

    def start(self, out: Path | None, shown: bool) -> Path | None:
        """A run in a new folder, by default under runs/. Returns the folder."""
        experiment, mesh = self.experiment, self.experiment.loop.mesh
        if jax.process_index() == 0:
            stem = f"{experiment.title}-seed{experiment.seed}"
            facts = {"devices": mesh.size if mesh else 1, "scores": self.program.scores()}
            self.journal = Journal.create(out, stem, experiment.saved, **facts)
        with self.journal:
            return self.finish(shown)

    def resume(self, path: Path, shown: bool) -> Path | None:
        """Goes on from the folder's last checkpoint, to the experiment's length."""
        experiment, stored, leads = self.experiment, Journal(path), jax.process_index() == 0
        self.journal = stored if leads else Journal()
        with self.journal:
            total = gin_files.settings(Folder(path).config).get("run.generations")
            config = experiment.saved.config if leads and total != experiment.generations else ""
            state = stored.restore(self.program.shapes, experiment.generations, config)
            self.state = state and jax.device_put(state, self.program.sharding)
            # The row that ended a shorter run may not be one that this run logs.
            stored.rows = [r for r in stored.rows if r["generation"] % experiment.log_every == 0]
            return self.finish(shown)

    def finish(self, shown: bool = False) -> Path | None:
        """Runs to the last generation, and leaves the result in the folder if there is one."""
        experiment, path, leads = self.experiment, self.journal.path, jax.process_index() == 0
        self.journal.follow(
            self._stops(),
            experiment.generations,
            experiment.checkpoint_seconds,
            shown=shown and leads,
            on_row=self._observe,
        )
        if path:
            result = self.result()
            arrays.write_arrays(Folder(path).population, arrays.flatten(result.population))
            write_report(self.journal, result, experiment.title, status="finished")
        return path

    def tell(self, genotypes: Tree, evaluation: Evaluation) -> Row:
        """One generation that was evaluated elsewhere. After an error nothing has changed."""
        state = self.state or self.program.start(self.experiment.seed)
        row = self._arrive(self.program.tell(state, genotypes, evaluation), logged=True)
        assert row
        self.journal.log(row)
        return row

    def result(self) -> Result:
        assert self.state
        return Result(
            self.experiment.loop.task, living(self.state.population), columns(self.journal.rows)
        )

    def _stops(self) -> Iterator[tuple[int, State, Row | None]]:
        """Yields once compiled, at each log, and between slow logs with no row."""
        last, every = self.experiment.generations, self.experiment.log_every
        state = self.state or self.program.start(self.experiment.seed)
        self.program.compile()
        generation, most = int(state.generation), 1
        yield generation, state, self._arrive(state, logged=generation == last and last % every > 0)
        while generation < last:
            next_log = min(last, (generation // every + 1) * every)
            # Several processes must all stop at the same generations, whatever their clocks say.
            count = min(next_log - generation, most if jax.process_count() == 1 else every)
            began = time.perf_counter()
            state = self.program.advance(state, count)
            generation = int(state.generation)
            most = math.ceil(_SECONDS_BETWEEN_STOPS * count / (time.perf_counter() - began))
            yield generation, state, self._arrive(state, logged=generation == next_log)

    def _arrive(self, state: State, logged: bool) -> Row | None:
        """Takes the state as the current one, unless it shows a fault."""
        competition = self.experiment.loop.competition
        if faults := int(state.nan_scores):
            raise UserError(
                f"In {contracts.label(competition)}: {faults} living individuals got NaN scores "
                f"by generation {int(state.generation)}. Empty slots have fitness -inf, so mask "
                "them before any arithmetic. `nichekit check` tries the usual causes."
            )
        row = self.program.row(state) if logged else None
        if row:
            nobody = "Nobody is alive: every evaluation was invalid, or every score was -inf."
            advice = competition.advise(row) if row["population_size"] else nobody
            if advice and advice not in self._advised:
                self._advised.add(advice)
                _log.warning("Generation %d: %s", row["generation"], advice)
        self.state = state
        return row

    def _observe(self, row: Row, final: bool) -> None:
        if jax.process_index() > 0:
            return
        try:
            self.experiment.observe(row=dict(row), folder=self.journal.path, final=final)
        except Exception as error:
            if not self.journal.path:  # a caller in Python wants its own exception
                raise
            raise UserError(f"An observer failed: {describe(error)}") from error
