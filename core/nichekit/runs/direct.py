"""A run from Python."""

import contextlib
import inspect
import logging
import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from nichekit.config import experiment, gin_files, gin_scope
from nichekit.engine import require
from nichekit.engine.errors import UserError, suggest
from nichekit.engine.types import Task
from nichekit.files import arrays
from nichekit.hooks.registry import Registry
from nichekit.problems import warm_start
from nichekit.runs import fingerprints, identity, result
from nichekit.runs import progress as bars
from nichekit.runs.driver import Driver
from nichekit.store.folder import Folder

_log = logging.getLogger("nichekit")


class _Default(int):
    """A default that a config, or a run that is resumed, may override."""


_GENERATIONS, _SEED, _LOG_EVERY = _Default(1000), _Default(0), _Default(10)


def run(
    task: Task | str | Sequence[str],
    competition: Any = None,
    reproduction: Any = None,
    *,
    generations: int = _GENERATIONS,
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
    **options: Any,
) -> result.Result:
    """Runs a search and returns its result.

    A component is what a factory returned, or a plain function, or any CONFIG of the command, or
    a list of those CONFIGs. Ctrl-C saves the run, under runs/ if there is no `out`. The
    `KeyboardInterrupt` that follows has the `folder`, and the `result` so far.

    Args:
        task: The problem.
        competition: By default `"dns"`.
        reproduction: By default `"iso_line"`.
        generations: How many follow the first one. When resuming, the new total.
        seed: The same seed gives the same result.
        log_every: The generations between two rows of metrics.
        metrics: By default `["projected"]`, or `["nearest_neighbour"]` for a task with no bounds.
        encoder: Learns the descriptors that compete.
        out: A new or empty folder for the run's files and checkpoints.
        resume: Goes on with the run in `out`, if there is one. Give the same components.
        progress: Whether to show it. By default, a terminal or a notebook gets a bar.
        observers: Each is a function of a logged row, a registered name, or a plugin's observer.
        initial: Generation 0, in place of random genotypes: any number of them, a `Result`, or the
            path of a run folder or a NumPy file. All are evaluated, and all compete.
        bindings: Settings as the command's `-b` takes them, such as `"dns.k=5"`.
        sampling: How a noisy task's evaluations are spent, such as `"probation"`.
        **options: `population_size`, `batch_size`, `repeats`, `reevaluate`, `corrected_samples`,
            `devices` and `checkpoint_seconds`.
    """
    known = {*inspect.signature(experiment.run).parameters, *inspect.signature(run).parameters}
    for name in sorted(options.keys() - known):
        raise UserError(f"run() has no parameter '{name}'. {suggest(name, known - {'options'})}")
    require.flag("resume", resume)
    if resume and out is None:
        raise UserError("resume=True needs `out`, the folder to go on in.")
    folder = None if out is None else Folder(Path(out))
    stored = folder if folder and resume and folder.record.exists() else None
    parts = dict(
        task=task,
        competition=competition,
        reproduction=reproduction,
        encoder=encoder,
        sampling=sampling,
        metrics=metrics,
        observers=observers,
    )
    options |= {"generations": generations, "seed": seed, "log_every": log_every}
    built = build(parts, options, bindings, stored)
    if initial is not None and not stored:
        host = built.loop.task.hints.get("host")
        found = warm_start.named(initial, host and host.start.shelf)
        files = {**built.saved.files, "initial.npz": warm_start.as_file(found)}
        config = gin_scope.with_setting(built.saved.config, "run.initial", "'initial.npz'")
        built = replace(
            built,
            initial=arrays.nested(found)["genotypes"],
            saved=replace(built.saved, files=files, config=config),
        )
    driver, shown = Driver(built), bars.is_watched() if progress is None else progress
    if stored:
        _warn_of_edits(stored, _digests(parts))
        driver.resume(stored.path, shown)
    elif folder:
        driver.start(folder.path, shown, code=_digests(parts))
    else:
        driver.finish(shown)
    return driver.result()


def _digests(parts: Mapping[str, Any]) -> dict[str, str]:
    """Of each part that came as an object and decides what the run finds."""
    found = {}
    for role, part in parts.items():
        if role != "observers" and not identity.is_data(part):
            with contextlib.suppress(Exception):  # it only serves a warning
                found[role] = fingerprints.of(part)
    return found


def _warn_of_edits(stored: Folder, now: Mapping[str, str]) -> None:
    """No more than a warning, since a mended function or a counter of calls is a change too."""
    then = stored.read_record().get("code", {})
    if changed := [role for role in now if then.get(role, now[role]) != now[role]]:
        _log.warning(
            "The Python code or data of the %s differs from that with which %s began. The "
            "survivors keep their old evaluations. If the problem has changed, start a new run "
            "with initial=%r, which evaluates them afresh.",
            *(" and ".join(changed), stored.path, str(stored.path)),
        )


def build(
    parts: Mapping[str, Any],
    settings: Mapping[str, Any],
    bindings: Sequence[str] = (),
    stored: Folder | None = None,
) -> experiment.Experiment:
    """Sorts the arguments into configs, bindings and objects, on top of any `stored` config."""
    registry, configs, objects = Registry(), [str(stored.config)] if stored else [], {}
    named: list[str] = []
    for role, given in parts.items():
        listed = list(given) if isinstance(given, list | tuple) else [given]
        if given is None:
            continue
        if not all(isinstance(each, str | os.PathLike) for each in listed):
            objects[role] = listed if role.endswith("s") else given
        elif role.endswith("s"):
            names = [registry.find(role[:-1], name).name for name in listed]
            named.append(f"run.{role} = [{', '.join(f'@{name}()' for name in names)}]")
        else:
            configs += _choosing(role, [str(each) for each in listed], registry)
    if callable(task := objects.get("task")) and not any(
        e.factory is task for e in registry.entries.values()
    ):
        raise UserError(
            "`task` is a function. Wrap it in nichekit.function_task or nichekit.host_task."
        )
    plain = {name: v.item() if hasattr(v, "item") else v for name, v in settings.items()}
    lines = {name: _argument(name, value, registry) for name, value in plain.items()}
    weak = [lines.pop(name) for name, value in settings.items() if isinstance(value, _Default)]
    then = gin_files.settings(stored.config) if stored else {}
    if repr(then.get("run.observers")) == gin_scope.FROM_PYTHON:
        objects.setdefault("observers", [])
    built = experiment.build(
        configs,
        [*named, *_as_lines(bindings)],
        registry,
        defaults=[replace(s, bundled=True) for s in weak],
        arguments=list(lines.values()),
        objects=objects,
        warn=not stored,  # any difference from a stored run is refused below
    )
    if stored:
        changes = gin_files.differences(then, gin_files.parse_settings(built.saved.config))
        recorded = stored.read_record().get("objects", {})
        if changes := changes + identity.differences(recorded, identity.of(built.loop)):
            raise UserError(
                f"{stored.path} was run with {changes[0]}. Give the same, or another `out`."
            )
    return built


def _argument(name: str, value: Any, registry: Registry) -> gin_files.Statement:
    try:
        (statement,) = gin_files.read((), [f"run.{name} = {value!r}"], registry)
    except UserError:
        raise UserError(f"`{name}` cannot be {value!r:.60}.") from None
    return replace(statement, where=gin_files.ARGUMENT)


def _as_lines(bindings: Any) -> Sequence[str]:
    lines = [bindings] if isinstance(bindings, str) else bindings
    if not isinstance(lines, list | tuple) or not all(isinstance(line, str) for line in lines):
        raise UserError(
            f"`bindings` must be a list of texts, such as ['dns.k=5'], not {lines!r:.60}."
        )
    return lines


def _choosing(role: str, configs: list[str], registry: Registry) -> list[str]:
    for name in configs:
        if name.isidentifier() and name not in registry.configs and name not in registry.entries:
            hint = suggest(name, {*registry.names(role), *registry.configs})
            raise UserError(f"There is no {role} named '{name}'. {hint}")
    if not any(s.key == f"run.{role}" for s in gin_files.read(configs, (), registry)):
        hint = suggest(configs[0], registry.names(role))
        raise UserError(f"There is no {role} in {', '.join(configs)}. {hint}")
    return configs
