"""What a run does about the user's own Python functions, which its compiled loop calls out to."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from nichekit.engine import contracts
from nichekit.engine.errors import UserError
from nichekit.engine.types import State, Task, Tree
from nichekit.files import objects
from nichekit.problems import calls, warm_start
from nichekit.store import checkpoint
from nichekit.store.folder import Folder
from nichekit.store.receipts import Receipts


class Hosting:
    """`initial` is generation 0, if the user gave it to the task or as a warm start."""

    def __init__(self, task: Task, warm: Any) -> None:
        self._host, self.receipts = task.hints.get("host"), Receipts()
        self.attempt = calls.Attempt(self.receipts)
        start = self._host and self._host.start
        self.initial: Tree = start and start.given
        if warm is not None:
            with contracts.blame(task):
                like = jax.eval_shape(lambda: task.init(jax.random.key(0), 1))
            self.initial = warm_start.fitted(warm_start.named(warm, start and start.shelf), like)

    def first_batches(self, size: int) -> list[tuple[Tree, np.ndarray]]:
        held = self._host.start.held(self.initial) if self._host else self.initial
        return warm_start.batches(held, size)

    def probe(self) -> None:
        """Has a host task find the shapes of its results."""
        if self._host:
            with calls.driven([self._host.caller], self.attempt):
                self._host.probe(self.initial)

    def adopt(self, folder: Folder) -> bool:
        """Takes a stored run's finished calls and its extras' types. Says if those are others."""
        self.receipts.read(folder.calls)
        if not (host := self._host):
            return False
        stored: dict[str, Any] = {}
        with contextlib.suppress(UserError):  # restoring will say what is wrong
            stored = checkpoint.newest(folder, whole=True)
        flat = all(name.count("/") == 3 for name in stored if "/population/extras/" in name)
        if not (host.start.shelf and stored and flat):  # objects are costly to evaluate
            self.probe()
        before = jax.tree.flatten(jax.tree.map(np.result_type, host.like))
        host.adopt(stored, "state/population/")
        return before != jax.tree.flatten(jax.tree.map(np.result_type, host.like))

    @contextlib.contextmanager
    def running(
        self, callers: list[calls.Caller], folder: Folder | None, signals: Callable[[], int]
    ) -> Iterator[Callable[[Tree], None]]:
        """Gives what to call after each checkpoint."""
        file = folder.calls if folder and callers else None
        self.receipts.write(file)
        with calls.driven(callers, self.attempt, signals):
            yield lambda state: self.receipts.write(file)

    def settle(self, state: State) -> None:
        """Frees what this state has taken in, and what it has let die."""
        self.receipts.settle(int(state.generation))
        objects.forget_all_but(state)
