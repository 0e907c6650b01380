"""Shows how far a run or a sweep has come: a bar in a terminal or a notebook, else plain lines."""

import contextlib
import datetime
import html
import math
import sys
import time
from collections.abc import Callable, Iterator

from rich import progress
from rich.console import Console

from nichekit.engine.types import Row

_SECONDS_BETWEEN_LINES = 5.0


def is_watched() -> bool:
    """Whether the output goes to a terminal or a notebook."""
    return sys.stdout.isatty() or _in_notebook()


@contextlib.contextmanager
def display(shown: bool) -> Iterator[Callable[[int, int, Row | None], None]]:
    """Yields a function that shows a generation, of how many, and its row if one was logged."""
    if shown and _in_notebook():
        yield _NotebookBar()
        return
    if not (shown and sys.stdout.isatty()):
        yield _Lines() if shown else lambda *_: None
        return
    bar = _bar(progress.MofNCompleteColumn())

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


@contextlib.contextmanager
def show_runs(shown: bool | None) -> Iterator[Callable[[int, int, int, float], None]]:
    """Shows the progress of many runs: if `shown`, or by default in a terminal or a notebook.

    It yields a function that takes how many runs have ended, of how many, how many of those
    failed, and how many runs' worth of work the running ones have done.
    """
    if not (is_watched() if shown is None else shown):
        yield lambda *_: None
        return
    bar = _bar(progress.TaskProgressColumn()) if sys.stdout.isatty() else None
    printed = ""

    def show(ended: int, total: int, failed: int, under_way: float) -> None:
        nonlocal printed
        text = f"{ended}/{total} runs" + (f", {failed} failed" if failed else "")
        if bar:
            task = bar.task_ids[0] if bar.tasks else bar.add_task("", total=total, completed=ended)
            bar.update(task, completed=ended + under_way, description=text)
        elif text != printed:
            printed = text
            print(text, flush=True)

    with bar or contextlib.nullcontext():
        yield show


def format_number(value: float) -> str:
    """A number as people read it: whole with commas if it is large, else to four digits."""
    if isinstance(value, int) or 1e4 <= abs(value) < 1e12:
        return f"{value:,.0f}"
    return f"{value:.4g}"


def _bar(count: progress.ProgressColumn) -> progress.Progress:
    return progress.Progress(
        progress.BarColumn(bar_width=None),
        count,
        progress.TimeRemainingColumn(compact=True, elapsed_when_finished=True),
        progress.TextColumn("{task.description}", markup=False),
        console=Console(),
        refresh_per_second=4,
        speed_estimate_period=600,
    )


def _in_notebook() -> bool:
    shell = "IPython" in sys.modules and sys.modules["IPython"].get_ipython()
    return hasattr(shell, "kernel")


class _NotebookBar:
    """A bar in plain HTML, since Rich's would need ipywidgets."""

    def __init__(self) -> None:
        from IPython.display import display

        self._handle = display({}, raw=True, display_id=True)
        self._text, self._shown = "compiling", 0.0

    def __call__(self, generation: int, last: int, row: Row | None) -> None:
        self._text, done = _summary(row) if row else self._text, max(generation, 0)
        if generation == last or time.monotonic() - self._shown > 0.25:
            self._shown, text = time.monotonic(), f"{done}/{last}  {self._text}"
            bar = f'<progress value="{done}" max="{last}"></progress> {html.escape(text)}'
            self._handle.update({"text/html": bar, "text/plain": text}, raw=True)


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
                seconds_each = (now - self._first[0]) / (generation - self._first[1])
                left = datetime.timedelta(seconds=round(seconds_each * (last - generation)))
                line += f"  {left} left"
            self._first, self._printed = self._first or (now, generation), now
            print(line, flush=True)


def _summary(row: Row) -> str:
    shown = [
        name for name in row if name not in ("generation", "evaluations", "invalid_evaluations")
    ]
    text = "  ".join(
        f"{name} {format_number(row[name])}" for name in shown[:3] if not math.isnan(row[name])
    )
    return text + (
        f"  invalid {row['invalid_evaluations']}" if row.get("invalid_evaluations") else ""
    )
