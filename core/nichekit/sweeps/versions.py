"""Notices runs whose task or metrics have one name, and come from files that differ."""

import dataclasses
import logging
import re
from collections.abc import Mapping, Sequence
from pathlib import Path

from nichekit.files.text import read_text
from nichekit.reports.panels import Run

_log = logging.getLogger("nichekit")
_MEASURING = {"tasks", "metrics"}
Homes = Mapping[Run, tuple[Path, Mapping[str, str]]]  # each run's folder, and its files' digests


def told_apart(runs: Sequence[Run], homes: Homes) -> list[Run]:
    """The runs, with the versions of such files in their yardsticks.

    Where the difference may lie elsewhere, it only warns: for a file that holds other components
    too, one of another name, or a module that such a file may import.
    """
    marks: dict[Run, dict[str, str]] = {run: {} for run in runs}
    hooks = {run: {name: _hooks(path / name) for name in own} for run, (path, own) in homes.items()}
    local = [run for run in homes if any(own & _MEASURING for own in hooks[run].values())]
    doubtful = set()
    for run, (_, files) in homes.items():
        peers = [other for other in homes if other.yardstick == run.yardstick]
        for name, digest in files.items():
            own, lacking = (
                hooks[run][name],
                [p for p in peers if digest not in homes[p][1].values()],
            )
            edited = any(name in homes[peer][1] for peer in lacking)
            replaced = own & _MEASURING and any(peer in local for peer in lacking)
            if edited and (repr(name) in run.yardstick.values() or set() < own <= _MEASURING):
                marks[run][f"version of {name}"] = digest[:8]
            elif replaced or (edited and run in local and not own and name.endswith(".py")):
                doubtful.add(name)
    if apart := sorted({mark for own in marks.values() for mark in own}):
        _log.warning("Runs with another %s are shown apart.", " or ".join(apart))
    if doubtful:
        _log.warning(
            "These runs do not all have the same %s. If that changed their task or metrics, "
            "the tests between them mean nothing.",
            ", ".join(sorted(doubtful)),
        )
    return [dataclasses.replace(run, yardstick={**run.yardstick, **marks[run]}) for run in runs]


def _hooks(file: Path) -> set[str]:
    """By its text, since a report runs no plugin."""
    return set(re.findall(r"def nichekit_(\w+)", read_text(file) if file.suffix == ".py" else ""))
