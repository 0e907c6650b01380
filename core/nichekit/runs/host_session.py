"""What one run keeps track of about the user's Python: first genotypes, calls and the schema."""

import contextlib
import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np

from nichekit.engine import evaluation, keys
from nichekit.engine.errors import UserError
from nichekit.engine.loop import Loop
from nichekit.engine.types import State, Tree
from nichekit.files import objects
from nichekit.host import callbacks, duplicates
from nichekit.host.call_log import CallLog
from nichekit.host.callbacks import HostCalls
from nichekit.host.calls import Caller
from nichekit.host.evaluator import FirstBatch
from nichekit.inputs import designs, warm_start
from nichekit.inputs.schema import EvaluationSchema
from nichekit.store import checkpoint
from nichekit.store.folder import RunFolder


class HostSession:
    """Connects a run to its host task and host operators. It does little for a run that has none.

    `initial` is generation 0, if the user gave it to the task or as a warm start.
    """

    def __init__(
        self, loop: Loop, seed: int, warm_start_from: Any, most_batches: int | None = None
    ) -> None:
        self._most_batches = most_batches  # that a budget pays for
        self._loop, self._seed, self._host = loop, seed, loop.task.host
        self.call_log = CallLog()
        self.calls = HostCalls(self.call_log)
        is_resampling = loop.sampling.cost > 1 or loop.sampling.merge
        if self._host and self._host.duplicates == "skip" and is_resampling:
            raise UserError(
                "duplicates='skip' would give every sample of a genotype the same result. Leave it "
                "out, or else `repeats`, `reevaluate` and `sampling`."
            )
        self.calls.duplicate_watch = None if is_resampling else duplicates.Watch()
        self.initial: Tree = self._host and self._host.initializer.first
        if warm_start_from is not None:
            self.initial = self._read_warm_start(warm_start_from)

    @property
    def gene_names(self) -> Sequence[str]:
        return self._host.initializer.columns if self._host else ()

    def reserved(self) -> contextlib.AbstractContextManager[None]:
        """Within this context, a run of the same host task on another thread waits."""
        return self._host.caller.reserved() if self._host else contextlib.nullcontext()

    def began_with(self, warm_start_from: Any) -> bool:
        """Whether generation 0 is this warm start. One that cannot be read now may have been."""
        try:
            genotypes = self._read_warm_start(warm_start_from)
        except UserError:
            return self.initial is not None
        if self.initial is None:
            return False
        if objects.holds_objects(genotypes):
            return genotypes == self.initial
        return all(map(np.array_equal, *map(jax.tree.leaves, (genotypes, self.initial))))

    def first_batches(self) -> list[tuple[Tree, np.ndarray]]:
        """Generation 0 in batches, each with a mask of the rows that count."""
        genotypes = self._host.initializer.to_engine(self.initial) if self._host else self.initial
        return warm_start.split_into_batches(genotypes, self._loop.offspring_size)

    def probe(self) -> None:
        """Has a host task find the shapes of its results, if it does not know them yet.

        It does so with the very calls that the run will make first, which are then not made again.
        """
        if self._host:
            self._host.constrained = self._loop.competition.constrained
        if self._host and self._host.schema is None:
            with self.calls.attached([self._host.caller]):
                self._host.probe(self.calls, self._batches_until_somebody_lives())

    def restore_from(self, folder: RunFolder, check_code: bool) -> bool:
        """Loads a stored run's log of calls and its schema. Returns whether the schema changed.

        With `check_code`, it spends a call to see whether the function's results still fit.
        """
        self.call_log.read(folder.calls)
        if not (host := self._host):
            return False
        stored: dict[str, Any] = {}
        with contextlib.suppress(UserError):  # restoring will say what is wrong
            stored = checkpoint.newest(folder, whole=True)
        if "state/population/descriptors" not in stored:
            return False
        is_guessed = checkpoint.outline(stored) is None and any(
            name.count("/") > 1
            for name in checkpoint.population_arrays(stored)
            if "extras/" in name
        )
        # A probe also shows whether changed code still fits, but objects are costly to evaluate.
        if is_guessed or (check_code and not host.table):
            self.probe()
            self.calls.probed.clear()
        before, names = host.schema, folder.read_record().get("descriptor_names", ())
        host.restore_schema(EvaluationSchema.of(checkpoint.population(stored), names))
        return not (before and before.matches(host.schema))

    @contextlib.contextmanager
    def running(
        self, callers: list[Caller], folder: RunFolder | None, signals: Sequence[int]
    ) -> Iterator[Callable[[State], None]]:
        """Logs the calls made within this context. Yields what to call after each checkpoint."""
        file = folder.calls.absolute() if folder and callers else None
        self.call_log.write(file)
        with self.calls.attached(callers, lambda: len(signals)):
            yield lambda state: self.call_log.write(file)
            for caller in callers:
                caller.warn_if_function_changed()
        self.calls.duplicate_watch = (
            None  # a correction is meant to evaluate the same genotypes again
        )

    def forget_calls(self) -> None:
        """Empties the log, once the folder holds all that came of its calls."""
        self.call_log.clear()

    def release(self, state: State) -> None:
        """Frees the calls whose results this state holds, and the objects that have died."""
        self.call_log.drop_through(int(state.generation))
        if np.any(state.population.alive):
            self.calls.probed.clear()
        objects.free_unreferenced(state)

    def _read_warm_start(self, source: Any) -> Tree:
        task = self._loop.task
        if task.space:
            source = warm_start.as_named(designs.read(source, task.space))
        return warm_start.for_task(source, task)

    def _batches_until_somebody_lives(self) -> Iterator[FirstBatch]:
        """The loop's first batches and their keys, as `Loop.step` derives them."""
        loop, run_key = self._loop, jax.random.key_data(jax.random.key(np.uint32(self._seed)))

        def task_key(run_key: Any, generation: int) -> Any:
            key = keys.for_generation(run_key, generation, keys.Use.EVALUATE)
            return jax.random.split(key, loop.repeats)[0] if loop.repeats > 1 else key

        if self.initial is not None:
            for number, (genotypes, wanted) in enumerate(self.first_batches()):
                yield genotypes, wanted, task_key(keys.for_batch(run_key, number), 0)
            return
        size = loop.offspring_size
        draw = jax.jit(lambda key: evaluation.random_genotypes(loop.task, key, size))
        with callbacks.collecting_callers():  # tracing calls the user's `init`, on this thread
            draw.trace(jax.random.key(0))
        for generation in itertools.islice(itertools.count(), self._most_batches):
            key = keys.for_generation(run_key, generation, keys.Use.REPRODUCE)
            genotypes = jax.device_get(self.calls.run(functools.partial(draw, key)))
            yield genotypes, np.ones(size, bool), task_key(run_key, generation)
