"""What one run keeps track of about the user's Python: first genotypes, calls and the schema."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np

from nichekit.engine import contracts
from nichekit.engine.errors import UserError
from nichekit.engine.types import State, Task, Tree
from nichekit.files import objects
from nichekit.host import calls
from nichekit.host.call_log import CallLog
from nichekit.inputs import warm_start
from nichekit.inputs.schema import EvaluationSchema
from nichekit.store import checkpoint
from nichekit.store.folder import RunFolder


class HostSession:
    """Connects a run to its host task and host operators. It does little for a run that has none.

    `initial` is generation 0, if the user gave it to the task or as a warm start.
    """

    def __init__(self, task: Task, warm_start_from: Any) -> None:
        self._host, self.call_log = task.host, CallLog()
        self.attempt = calls.Attempt(self.call_log)
        self.initial: Tree = self._host and self._host.initializer.first
        if warm_start_from is not None:
            with contracts.blame(task):
                like = jax.eval_shape(lambda: task.init(jax.random.key(0), 1))
            genotypes = warm_start.read_genotypes(warm_start_from, self._host and self._host.table)
            self.initial = warm_start.conform_to(genotypes, like)

    def first_batches(self, size: int) -> list[tuple[Tree, np.ndarray]]:
        """Generation 0 as batches of this size, each with a mask of the rows that count."""
        genotypes = self._host.initializer.to_engine(self.initial) if self._host else self.initial
        return warm_start.split_into_batches(genotypes, size)

    def probe(self) -> None:
        """Has a host task find the shapes of its results, if it does not know them yet."""
        if self._host:
            with calls.attached([self._host.caller], self.attempt):
                self._host.probe(self.initial)

    def adopt(self, folder: RunFolder) -> bool:
        """Loads a stored run's log of calls and its schema. Returns whether the schema changed."""
        self.call_log.read(folder.calls)
        if not (host := self._host):
            return False
        population = {}
        with contextlib.suppress(UserError):  # restoring will say what is wrong
            population = checkpoint.population_arrays(checkpoint.newest(folder, whole=True))
        record = folder.read_record().get("schema")
        flat = all(name.count("/") == 1 for name in population if name.startswith("extras/"))
        # A probe also shows whether the function still fits, but objects are costly to evaluate.
        if not (host.table and population and (record or flat)):
            self.probe()
        if "descriptors" not in population:
            return False
        before = host.schema
        host.adopt(EvaluationSchema.from_stored(population, record))
        return not (before and before.matches(host.schema))

    @contextlib.contextmanager
    def running(
        self, callers: list[calls.Caller], folder: RunFolder | None, signals: Sequence[int]
    ) -> Iterator[Callable[[State], None]]:
        """Logs the calls made within this context. Yields what to call after each checkpoint."""
        file = folder.calls if folder and callers else None

        def after_checkpoint(state: State) -> None:
            self.call_log.write(file)
            if folder and self._host:
                folder.update_record(schema=EvaluationSchema.of(state.population).to_record())

        self.call_log.write(file)
        with calls.attached(callers, self.attempt, lambda: len(signals)):
            yield after_checkpoint

    def release(self, state: State) -> None:
        """Frees the calls whose results this state holds, and the objects that have died."""
        self.call_log.drop_through(int(state.generation))
        objects.free_unreferenced(state)
