"""Every hook that a plugin can implement.

A registration hook returns `{name: factory}`. Gin calls the factory with the settings bound to
that name, and the first line of its docstring describes it in `nichekit plugins`.
"""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import pluggy

hookspec = pluggy.HookspecMarker("nichekit")
hookimpl = pluggy.HookimplMarker("nichekit")
"""The decorator that marks a plugin's hook."""

Factories = Mapping[str, Callable[..., Any]]


@hookspec
def nichekit_tasks() -> Factories | None:
    """Factories that return a `Task`."""


@hookspec
def nichekit_competitions() -> Factories | None:
    """Factories that return a `Competition`, or a function of fitness and descriptors."""


@hookspec
def nichekit_reproductions() -> Factories | None:
    """Factories that return a `Reproduction`, or a function `(key, population, count)`."""


@hookspec
def nichekit_encoders() -> Factories | None:
    """Factories that return an `Encoder`."""


@hookspec
def nichekit_metrics() -> Factories | None:
    """Factories that return a `Metric`, or a function from a population to named numbers."""


@hookspec
def nichekit_samplings() -> Factories | None:
    """Factories that return a `Sampling`."""


@hookspec
def nichekit_observers() -> Factories | None:
    """Factories that return an object with `nichekit_observe`, for the runs that list it."""


@hookspec
def nichekit_observe(
    row: Mapping[str, float], folder: Path | None, final: bool, population: Any
) -> None:
    """Sees each row as it is logged, on the host. `final` marks the last one of a run.

    `population` holds the living, as in a `Result`. It is fetched only if an observer takes it.
    """


@hookspec
def nichekit_finish(result: Any, folder: Path) -> Path | list[Path] | None:
    """Adds outputs to the folder of a run that has ended. It may return paths to show the user.

    `result` is the run's `Result`. `nichekit report` and `nichekit reevaluate` call it again.
    """


@hookspec(firstresult=True)
def nichekit_view(view: str, result: Any, path: str | Path | None) -> Any:
    """Makes what `result.plot(path)` or `result.explore(path)` returns. `view` is that name."""


@hookspec(firstresult=True)
def nichekit_select(result: Any, count: int) -> Sequence[int] | None:
    """The rows of `result.population` that `Result.select` returns. That is an archive."""


@hookspec(firstresult=True)
def nichekit_gallery(
    result: Any, among: Any, draw: Callable[..., Any], path: str | Path | None
) -> Any:
    """Draws all of `result` for `Result.gallery`, beside a map of those they are `among`."""


@hookspec(firstresult=True)
def nichekit_report(
    folder: Path, title: str, final: Mapping[str, float], figures: Mapping[str, Any]
) -> Path | None:
    """Writes `Journal.report`'s page of named numbers and figures, and returns the path."""


@hookspec
def nichekit_config_folders() -> Sequence[Path] | None:
    """Folders whose gin files, at any depth, can be named without path or suffix."""


@hookspec
def nichekit_former_defaults() -> Mapping[str, Any] | Sequence[Mapping[str, Any]] | None:
    """`{"name.parameter": value}`: defaults that have changed results, as stored runs had them.

    If one has changed twice, return a list of such dicts, oldest first.
    """


@hookspec
def nichekit_commands() -> Mapping[str, Any] | None:
    """Click commands that become sub-commands of `nichekit`."""


@hookspec
def nichekit_defaults() -> Mapping[str, str] | None:
    """What a run gets unless told: `competition`, `reproduction`, `metric`, `unbounded_metric`.

    A task with a space gets `space_competition` and `space_reproduction`, and any other competition
    is wrapped in `constraints`. Both of those competitions take the one to wrap as `competition`.
    `archive` is the metric that keeps `result.archive`.
    """
