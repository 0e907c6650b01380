"""Times rivals in turns, so that a busy moment slows them alike."""

import statistics
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import jax

_SECONDS_A_TURN = 0.1


class Timing(NamedTuple):
    seconds: float  # for one call, the median over the turns
    compiling: float  # what the first call took beyond that


def once(function: Callable[[], Any]) -> float:
    began = time.perf_counter()
    jax.block_until_ready(function())
    return time.perf_counter() - began


def side_by_side(rivals: Mapping[str, Callable[[], Any]], turns: int = 7) -> dict[str, Timing]:
    first = {name: once(function) for name, function in rivals.items()}
    seen: dict[str, list[float]] = {name: [] for name in rivals}
    for _ in range(turns):
        for name, function in rivals.items():
            calls = [once(function)]
            if calls[0] < 1:  # it may have paid for the last rival's tidying up
                calls = [once(function)]
            while sum(calls) < _SECONDS_A_TURN:
                calls.append(once(function))
            seen[name].append(statistics.fmean(calls))
    typical = {name: statistics.median(times) for name, times in seen.items()}
    return {name: Timing(each, max(0, first[name] - each)) for name, each in typical.items()}


def duration(seconds: float) -> str:
    return f"{seconds * 1e3:.3g} ms" if seconds < 0.9995 else f"{seconds:.3g} s"


def ratio(slow: float, fast: float) -> str:
    return f"{slow / fast:.{0 if slow > 10 * fast else 1}f}x"


def table(title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Prints a Markdown table, each row as soon as it has been measured."""
    print(f"\n{title}\n\n| {' | '.join(header)} |\n|{'---|' * len(header)}")
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)
