"""Shows how far a run has come: a bar on a terminal, plain lines anywhere else."""

import contextlib
import datetime
import sys
import time
from collections.abc import Iterator

from rich import progress
from rich.console import Console

from nichekit.lab.report import number
from nichekit.lab.runner import Progress
from nichekit.types import Row

_SECONDS_BETWEEN_LINES = 5.0


@contextlib.contextmanager
def display() -> Iterator[Progress]:
    if not sys.stdout.isatty():
        yield _Lines()
        return
    bar = progress.Progress(
        progress.BarColumn(bar_width=None),
        progress.MofNCompleteColumn(),
        progress.TimeRemainingColumn(compact=True, elapsed_when_finished=True),
        progress.TextColumn("{task.description}", markup=False),
        console=Console(),
        refresh_per_second=4,
    )

    def show(generation: int, last: int, row: Row | None) -> None:
        if not bar.tasks:
            bar.add_task("compiling", total=last, completed=max(generation, 0))
            bar.start()
        text = _summary(row) if row else None
        bar.update(bar.task_ids[0], completed=max(generation, 0), description=text)

    try:
        yield show
    finally:
        if bar.tasks:
            bar.stop()


class _Lines:
    def __init__(self) -> None:
        self._started = False
        self._first: tuple[float, int] | None = None
        self._printed = -float("inf")

    def __call__(self, generation: int, last: int, row: Row | None) -> None:
        now = time.monotonic()
        if not self._started:
            self._started = True
            print("Compiling.", flush=True)
        elif row and (generation == last or now - self._printed >= _SECONDS_BETWEEN_LINES):
            line = f"generation {generation}/{last}  {_summary(row)}"
            if self._first and generation < last:
                each = (now - self._first[0]) / (generation - self._first[1])
                line += f"  {datetime.timedelta(seconds=round(each * (last - generation)))} left"
            self._first, self._printed = self._first or (now, generation), now
            print(line, flush=True)


def _summary(row: Row) -> str:
    shown = [
        name for name in row if name not in ("generation", "evaluations", "invalid_evaluations")
    ]
    text = "  ".join(f"{name} {number(row[name])}" for name in shown[:3])
    return text + (f"  invalid {row['invalid_evaluations']}" if row["invalid_evaluations"] else "")
