"""`nichekit.run`, which runs a search from Python."""

import inspect
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from nichekit.config.snapshot import Snapshot
from nichekit.config.spec import Default, RunSpec
from nichekit.engine import require
from nichekit.engine.errors import UserError, suggest
from nichekit.engine.types import Task
from nichekit.runs.driver import Driver
from nichekit.runs.progress import is_watched
from nichekit.runs.result import Result
from nichekit.store.folder import RunFolder

_GENERATIONS, _SEED, _LOG_EVERY = Default(1000), Default(0), Default(10)


def run(
    task: Task | str | Sequence[str],
    competition: Any = None,
    reproduction: Any = None,
    *,
    generations: int = _GENERATIONS,
    evaluations: int | None = None,
    population_size: int | None = None,
    batch_size: int | None = None,
    seed: int = _SEED,
    log_every: int = _LOG_EVERY,
    metrics: Sequence[Any] | None = None,
    encoder: Any = None,
    out: str | Path | None = None,
    resume: bool = False,
    progress: bool | None = None,
    observers: Sequence[Any] | None = None,
    initial: Any = None,
    bindings: Sequence[str] = (),
    sampling: Any = None,
    repeats: int | None = None,
    reevaluate: bool | None = None,
    corrected_samples: int | None = None,
    devices: int | str | None = None,
    checkpoint_seconds: float | None = None,
    reports: bool | None = None,
    archive: bool | None = None,
    **options: Any,
) -> Result:
    """Runs a search and returns its result.

    Give each component as an object, as a plain function, or by name. A name can be any CONFIG of
    the command `nichekit run`, or a list of those. An argument that you leave out has the value
    that a config or a binding gives it, and otherwise the default below.

    Ctrl-C saves the run, under runs/ if there is no `out`. The `KeyboardInterrupt` that follows has
    the `folder`, and the `result` so far.

    Args:
        task: The problem.
        competition: The rule that decides who survives. By default `"dns"`, or for a task with a
            space `"auto"`.
        reproduction: The operator that makes offspring. By default `"iso_line"`, or for a task
            with a space `"adaptive"`.
        generations: How many generations follow the first one. When resuming, the new total.
        evaluations: The most evaluations that the run may make. Its length and its sizes follow
            from that. When resuming, the new total.
        population_size: The most individuals that survive a generation. By default 1024.
        batch_size: How many offspring each generation has. By default 256.
        seed: The same seed gives the same result.
        log_every: The generations between two rows of metrics.
        metrics: By default `["projected"]`, or `["nearest_neighbour"]` for a task with no bounds.
        encoder: A model that learns the descriptors that compete.
        out: A new or empty folder for the run's files and checkpoints.
        resume: Whether to go on with the run in `out`, if there is one. Give the same components.
        progress: Whether to show progress. By default, a terminal or a notebook gets a bar.
        observers: Each is a function of a logged row, a registered name, or a plugin's observer.
        initial: Generation 0, in place of random genotypes: any number of them, a `Result`, or the
            path of a run folder or a NumPy file. All are evaluated, and all compete.
        bindings: Settings as the command's `-b` takes them, such as `"dns.k=5"`.
        sampling: How a noisy task's evaluations are spent, such as `"probation"`.
        repeats: How many evaluations are averaged for each genotype. By default 1.
        reevaluate: Whether survivors are evaluated afresh in every generation. By default not.
        corrected_samples: How often to evaluate each survivor at the end, for `result.corrected`.
        devices: How many devices share the work, or `"all"`. By default 1.
        checkpoint_seconds: The time between checkpoints in `out`. By default 60.
        reports: Whether plugins add their outputs, such as report.html, to `out`. By default yes.
        archive: Whether to keep the best of all offspring for `result.archive`. By default yes for
            a task with a space, and for a competition whose survivors are not its best, unless
            survivors are evaluated again.
        **options: Anything here is a mistake, and is refused with the nearest valid name.
    """
    if options:
        name, known = min(options), inspect.signature(run).parameters.keys() - {"options"}
        raise UserError(f"run() has no parameter '{name}'. {suggest(name, known)}")
    require.flag("resume", resume)
    if resume and out is None:
        raise UserError("resume=True needs `out`, the folder to go on in.")
    arguments = dict(
        task=task,
        competition=competition,
        reproduction=reproduction,
        encoder=encoder,
        sampling=sampling,
        metrics=metrics,
        observers=observers,
        evaluations=evaluations,
        generations=generations,
        population_size=population_size,
        batch_size=batch_size,
        seed=seed,
        log_every=log_every,
        initial=initial,
        repeats=repeats,
        reevaluate=reevaluate,
        corrected_samples=corrected_samples,
        devices=devices,
        checkpoint_seconds=checkpoint_seconds,
        reports=reports,
        archive=archive,
    )
    shown = is_watched() if progress is None else progress
    if out is not None and resume and RunFolder(Path(out)).record.exists():
        return _resume(arguments, bindings, RunFolder(Path(out)).path, shown)
    experiment = _as_spec(arguments, bindings).build()
    experiment.saved.warn_of_unused()
    driver = Driver(experiment)
    if out is None:
        driver.finish(shown)
    else:
        driver.start(Path(out).expanduser(), shown)
    return driver.result()


def _resume(arguments: dict[str, Any], bindings: Sequence[str], path: Path, shown: bool) -> Result:
    """The stored run has had its warm start, and goes on without any observers from Python."""
    spec = _as_spec(arguments | {"initial": None}, bindings).on_top_of(path)
    if arguments["observers"] is None and "observers" in Snapshot.read(path).python_roles:
        spec = spec.override(observers=[])
    driver = Driver(spec.build())
    if arguments["initial"] is not None:
        driver.warn_if_begun_otherwise(arguments["initial"])
    driver.resume(path, shown)
    return driver.result()


def _as_spec(arguments: dict[str, Any], bindings: Sequence[str]) -> RunSpec:
    defaults = {name: int(x) for name, x in arguments.items() if isinstance(x, Default)}
    explicit = {name: x for name, x in arguments.items() if name not in defaults}
    return RunSpec.from_arguments(explicit, bindings, defaults)
