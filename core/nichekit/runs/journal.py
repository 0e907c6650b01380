"""The `Journal`: the log, checkpoints, progress and Ctrl-C of a search or a meta-training."""

import contextlib
import itertools
import logging
import signal
import time
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

from nichekit.config.snapshot import Snapshot
from nichekit.engine.errors import UserError, describe, from_command
from nichekit.engine.types import Row, Tree
from nichekit.files import storage
from nichekit.hooks.registry import Registry
from nichekit.machine import signals
from nichekit.runs import progress
from nichekit.store import checkpoint
from nichekit.store.folder import FORMAT, RunFolder, format_rows, free_name

_log = logging.getLogger("nichekit")
_CLOCKS = {"seconds": "monotonic", "cpu_seconds": "process_time"}


class Interrupted(KeyboardInterrupt):
    """A signal stopped the work, which has been saved in `folder`. A search has a `result`."""

    result: Any = None

    def __init__(self, folder: Path | None, signal_number: int) -> None:
        super().__init__(folder, signal_number)
        self.folder, self.signal_number = folder, signal_number

    def __str__(self) -> str:
        return f"Stopped, and saved in {self.folder}." if self.folder else "Stopped."


class Halted(UserError):
    """The work cannot go on, but its last state is sound and is saved."""

    folder: Path | None = None


class Journal:
    """The logged `rows` of a search or of other long work, and the folder that keeps them, if any.

    With a folder, use it as a context manager, which keeps other processes out and records a
    failure. If it was created with a `command`, `nichekit resume DIR` calls `nichekit COMMAND
    --resume DIR`.
    """

    def __init__(self, path: Path | None = None, writes: bool = True) -> None:
        self._path, self._writes = path and path.expanduser(), writes
        self._working_folder = storage.WorkingFolder()
        self.rows: list[Row] = []
        self.signals: list[int] = []
        self._behind = False  # whether metrics.csv lacks rows
        self._exits, self._done, self._begun = contextlib.ExitStack(), -1, False

    @property
    def path(self) -> Path | None:
        """The folder, wherever the user's code has moved the process to."""
        return self._path and self._working_folder.locate(self._path)

    @path.setter
    def path(self, path: Path | None) -> None:
        self._path = path

    @property
    def _folder(self) -> RunFolder | None:
        return RunFolder(path) if (path := self.path) and self._writes else None

    @classmethod
    def create(cls, path: Path | None, stem: str, saved: Snapshot, **facts: Any) -> "Journal":
        """Makes a new folder, by default runs/`stem`, and returns its journal.

        The folder gets the `saved` config, and the facts go into its run.json.
        """
        path = path or free_name(stem)
        RunFolder(path).create(saved, **facts)
        return cls(path)

    def __enter__(self) -> "Journal":
        if self._folder:
            self._folder.read_record()
            self._exits.enter_context(self._folder.locked())
        return self

    def __exit__(self, kind: object, error: BaseException | None, trace: object) -> None:
        with self._exits, contextlib.suppress(UserError):  # the disk may be what failed
            if self._begun and isinstance(error, Exception):
                self.note(status="failed", error=describe(error))

    def note(self, **facts: Any) -> dict[str, Any]:
        """Adds the facts to run.json, and returns all that it holds."""
        return self._folder.update_record(**facts) if self._folder else {}

    def restore(
        self,
        like: Tree,
        last: int,
        config: str = "",
        migrate: Callable[[Any], Any] = lambda stored: stored,
    ) -> Tree | None:
        """Returns the last saved state, shaped `like` this, or None. It also restores the `rows`.

        `last` is the generation to go on to. A `config` replaces the folder's. `migrate` gets the
        stored arrays by name, and returns those of today's state.
        """
        assert self._folder
        restored = checkpoint.restore(self._folder, like, migrate)
        state, self._done, self.rows = restored or (None, -1, [])
        if self._done > last:
            total = "--generations" if from_command() else "`generations`"
            raise UserError(
                f"{self.path} has done {self._done} generations. {total} is the new total."
            )
        if config:
            storage.write_text(self._folder.config, config)
        return state

    def follow(
        self,
        steps: Iterator[tuple[int, Tree, Row | None]],
        last: int,
        checkpoint_seconds: float,
        *,
        shown: bool = True,
        on_row: Callable[[Row, bool], None] = lambda row, final: None,
        on_save: Callable[[Tree], None] = lambda state: None,
        stop: Callable[[int], int] = lambda received: received,
    ) -> Tree:
        """Does the work, up to generation `last`, and returns its last state.

        `steps` yields a generation, its state, and its row or None. It yields at least once, and
        until it has, a signal takes effect at once. Afterwards a signal saves the next state.
        `stop` gets the number of the signal received, or 0, and returns the one to stop on, or 0.
        """
        received, self._begun = self.signals, True
        received.clear()
        before = self.note(format=FORMAT, status="running", error=None)
        began = {name: getattr(time, c)() - before.get(name, 0) for name, c in _CLOCKS.items()}

        def save(status: str) -> float:
            if (folder := self._folder) and generation >= 0:
                checkpoint.save(folder, generation, state, self.rows)
                spent = {
                    name: round(getattr(time, c)() - began[name], 2) for name, c in _CLOCKS.items()
                }
                self.note(
                    status=status,
                    generation=generation,
                    metrics_behind=self._behind or None,
                    **spent,
                )
                on_save(state)
            return time.monotonic()

        def save_after_error(kind: object, error: BaseException | None, trace: object) -> None:
            """Saves the last sound state if a signal or a halt broke off the step after it."""
            if received and isinstance(error, Halted | RuntimeError):
                save("interrupted")
                raise Interrupted(self.path, received[0]) from None
            if isinstance(error, Halted):
                save("failed")

        saved_at = time.monotonic()
        with progress.display(shown) as show:
            show(self._done, last, None)
            steps = itertools.chain([next(steps)], steps)
            self._write_rows()
            with signals.handle_signals(received.append), contextlib.ExitStack() as ending:
                ending.push(save_after_error)
                for generation, state, row in steps:  # noqa: B007
                    if row:
                        self.log(row)
                        try:
                            on_row(row, generation == last or bool(received))
                        except KeyboardInterrupt:  # an observer's way to stop the work
                            received.append(signal.SIGINT)
                    show(generation, last, row)
                    if number := stop(received[0] if received else 0):
                        save("interrupted")
                        raise Interrupted(self.path, number)
                    if time.monotonic() - saved_at >= checkpoint_seconds:
                        saved_at = save("running")
                save("running")
        return state

    def log(self, row: Row) -> None:
        """Adds a row to `rows`, and to metrics.csv."""
        self.rows.append(row)
        self._write_rows(row if len(self.rows) > 1 else None)

    def _write_rows(self, only: Row | None = None) -> None:
        """Appends `only` that row to metrics.csv, or writes them all.

        On Windows, a spreadsheet locks the file that it shows. That loses nothing, since
        checkpoints hold the rows too.
        """
        if not self._folder:
            return
        was_behind = self._behind
        try:
            if only and not was_behind:
                self._folder.append_row(only)
            else:
                storage.write_text(self._folder.metrics, format_rows(self.rows))
            self._behind = False
        except storage.LockedError as error:
            self._behind = True
            if not was_behind:
                _log.warning("%s It is written once it is free, or by `nichekit resume`.", error)

    def report(
        self,
        title: str,
        final: Mapping[str, float],
        figures: Mapping[str, Any],
        **facts: Any,
    ) -> None:
        """Adds the facts to run.json, and has a plugin write report.html.

        The page shows the `final` numbers and the Matplotlib `figures`, under their names.
        """
        self.note(**facts)
        page = {"folder": self.path, "title": title, "final": final, "figures": figures}
        Registry().call_first("nichekit_report", **page)
