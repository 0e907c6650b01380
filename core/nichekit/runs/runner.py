"""The `Runner`, with which a plugin makes many runs that share their compilation."""

import shutil
from collections.abc import Callable
from pathlib import Path

from nichekit.config.experiment import Experiment
from nichekit.config.spec import RunSpec
from nichekit.runs.driver import Driver
from nichekit.runs.journal import Interrupted
from nichekit.runs.program import Program
from nichekit.store import checkpoint
from nichekit.store.folder import RunFolder
from nichekit.store.provenance import Provenance


class Runner:
    """Runs specs one at a time. Successive ones that differ only in seed or length compile once."""

    def __init__(self) -> None:
        self._last: tuple[Experiment, Program] | None = None

    def run(
        self,
        spec: RunSpec,
        folder: Path,
        *,
        should_stop: Callable[[], bool] = lambda: False,
        provenance: Provenance | None = None,
    ) -> None:
        """Runs the spec in a folder, or goes on with the run that is there. It shows no progress.

        Args:
            spec: What to run.
            folder: A folder for this run alone. If it holds neither a run.json nor a checkpoint,
                it is taken for the remains of a start that was killed, and is emptied.
            should_stop: Asked between generations. If it is true, the run saves and this returns.
            provenance: What to record for the run, if that was taken before earlier runs could
                change the data of its Python components.
        """
        stored, experiment = RunFolder(folder), spec.build()
        if self._last and _compilation_key(self._last[0]) != _compilation_key(experiment):
            self._last = None  # frees the old program before the new one is made
        driver = Driver(experiment, self._last and self._last[1], should_stop, provenance)
        try:
            if stored.record.exists():
                driver.resume(stored.path, shown=False)
            else:
                if not checkpoint.exists(stored):
                    shutil.rmtree(stored.path, ignore_errors=True)
                driver.start(stored.path, shown=False)
            self._last = experiment, driver.program
        except Interrupted:
            if not should_stop():
                raise


def _compilation_key(experiment: Experiment) -> object:
    settings = experiment.saved.settings | {
        "run.seed": None,
        "run.generations": None,
        "run.evaluations": None,
    }
    objects = {role: id(value) for role, value in experiment.objects.items()}
    return settings, experiment.saved.files, objects
