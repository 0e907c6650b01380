"""Takes an experiment to its last generation, keeping its run folder up to date."""

import contextlib
import itertools
import signal
import threading
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import jax

from nichekit.errors import UserError, describe
from nichekit.lab import checkpoint, report, result, storage
from nichekit.lab.experiment import Experiment, build
from nichekit.lab.folder import Folder, format_rows
from nichekit.lab.program import Program
from nichekit.registry import Registry
from nichekit.types import Row, State

Progress = Callable[[int, int, Row | None], None]  # generation, of how many, the row if logged


class Interrupted(KeyboardInterrupt):
    """A signal stopped the run, which has been saved."""

    def __init__(self, folder: Path, signal_number: int) -> None:
        super().__init__(folder, signal_number)
        self.folder, self.signal_number = folder, signal_number


def _new_program(experiment: Experiment) -> Program:
    return Program(experiment.loop)


def start(
    experiment: Experiment,
    out: Path | None,
    registry: Registry,
    progress: Progress,
    make_program: Callable[[Experiment], Program] = _new_program,
) -> Folder | None:
    """A new run. Of several processes the first writes the folder, and the others get None."""
    observe = registry.observe_with(experiment.observers)
    folder = Folder(out or free_name(f"{experiment.title}-seed{experiment.schedule.seed}"))
    if jax.process_index() == 0:
        folder.require_free()
    program = make_program(experiment)
    if jax.process_index() > 0:
        _follow(experiment, program, None)
        return None
    mesh = experiment.loop.mesh
    folder.create(
        experiment.saved, registry, devices=mesh.size if mesh else 1, scores=program.scores()
    )
    with folder.locked():
        _work(experiment, program, folder, None, observe, progress)
    return folder


def resume(
    path: Path,
    generations: int | None,
    registry: Registry,
    progress: Progress,
    make_program: Callable[[Experiment], Program] = _new_program,
) -> Folder | None:
    """Goes on from the last checkpoint, to `generations` in all if that is given."""
    folder = Folder(path)
    folder.read_record()
    with folder.locked() if jax.process_index() == 0 else contextlib.nullcontext():
        bindings = [] if generations is None else [f"run.generations = {generations}"]
        experiment = build([str(folder.config)], bindings, registry)
        program = make_program(experiment)
        saved = checkpoint.restore(folder, program.shapes)
        saved = saved and (jax.device_put(saved[0], program.sharding), saved[1])
        if saved and (done := int(saved[0].generation)) > experiment.schedule.generations:
            raise UserError(f"{path} has done {done} generations. --generations is the new total.")
        if jax.process_index() > 0:
            _follow(experiment, program, saved[0] if saved else None)
            return None
        folder.update_record(status="running", error=None)
        if bindings:
            storage.write_text(folder.config, experiment.saved.config)
        observe = registry.observe_with(experiment.observers)
        _work(experiment, program, folder, saved, observe, progress)
    return folder


def _work(
    experiment: Experiment,
    program: Program,
    folder: Folder,
    saved: tuple[State, list[Row]] | None,
    observe: Callable[..., object],
    progress: Progress,
) -> None:
    schedule, last = experiment.schedule, experiment.schedule.generations
    spent = stopwatch(folder)

    def save(status: str) -> None:
        checkpoint.save(folder, int(state.generation), state, rows)
        folder.update_record(status=status, generation=int(state.generation), **spent())

    with marked_if_failed(folder):
        progress(int(saved[0].generation) if saved else -1, last, None)
        state, rows = saved or (program.start(schedule.seed), [])
        # The row that ended a shorter run may not be one that this run logs, and the reverse.
        rows = [row for row in rows if row["generation"] % schedule.log_every == 0]
        if int(state.generation) == last and last % schedule.log_every:
            rows.append(program.row(state))
        storage.write_text(folder.metrics, format_rows(rows))
        program.compile()
        saved_at = time.monotonic()
        with deferred_signals() as signals:
            for state, row in program.stops(state, last, schedule.log_every):  # noqa: B020
                generation = int(state.generation)
                if row:
                    folder.append_row(row, first=not rows)
                    rows.append(row)
                    _notify(observe, row, folder.path, generation == last or bool(signals))
                progress(generation, last, row)
                if signals:
                    save("interrupted")
                    raise Interrupted(folder.path, signals[0])
                if time.monotonic() - saved_at >= experiment.checkpoint_seconds:
                    save("running")
                    saved_at = time.monotonic()
            save("running")
        population = result.living(state.population)
        storage.write_arrays(folder.population, storage.flatten(population))
        outcome = result.Result(experiment.loop.task, population, result.columns(rows))
        report.write(folder, outcome, experiment.title, status="finished")
        folder.update_record(status="finished")


def stopwatch(folder: Folder) -> Callable[[], dict[str, float]]:
    """Reads the time spent in the folder, earlier processes' included."""
    clocks = {"seconds": time.monotonic, "cpu_seconds": time.process_time}
    began = {name: clock() - folder.read_record().get(name, 0) for name, clock in clocks.items()}
    return lambda: {name: round(clock() - began[name], 2) for name, clock in clocks.items()}


@contextlib.contextmanager
def marked_if_failed(folder: Folder) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        with contextlib.suppress(UserError):  # the disk may be what failed
            folder.update_record(status="failed", error=describe(error))
        raise


def _follow(experiment: Experiment, program: Program, state: State | None) -> None:
    schedule = experiment.schedule
    state = state or program.start(schedule.seed)
    for _ in program.stops(state, schedule.generations, schedule.log_every):
        pass


def _notify(observe: Callable[..., object], row: Row, folder: Path, final: bool) -> None:
    try:
        observe(row=dict(row), folder=folder, final=final)
    except Exception as error:
        raise UserError(f"An observer failed: {describe(error)}") from error


def free_name(stem: str) -> Path:
    names = itertools.chain([stem], (f"{stem}-{number}" for number in itertools.count(2)))
    return next(path for name in names if not (path := Path("runs", name)).exists())


@contextlib.contextmanager
def deferred_signals() -> Iterator[list[int]]:
    """Collects Ctrl-C and SIGTERM, so that the run can stop between two generations."""
    received: list[int] = []
    numbers = (signal.SIGINT, signal.SIGTERM)
    if threading.current_thread() is not threading.main_thread():
        yield received
        return
    before = [signal.signal(n, lambda number, frame: received.append(number)) for n in numbers]
    try:
        yield received
    finally:
        for number, handler in zip(numbers, before, strict=True):
            signal.signal(number, handler)
