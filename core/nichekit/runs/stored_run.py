"""`StoredRun`, through which a plugin reads a run's folder and adds to it."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from nichekit.config import packages
from nichekit.files.text import read_text
from nichekit.hooks.registry import Registry
from nichekit.runs import loading, saving
from nichekit.runs.journal import Journal
from nichekit.runs.result import Result
from nichekit.store.folder import RunFolder
from nichekit.store.provenance import Provenance


class StoredRun:
    """The run in the folder `path`. Its `read_` methods execute no plugin and compile nothing."""

    def __init__(self, path: Path) -> None:
        self._folder = RunFolder(path)
        self.path = self._folder.path

    def exists(self) -> bool:
        """Whether a run has been started there."""
        return self._folder.record.exists()

    def read_record(self) -> dict[str, Any]:
        """Reads run.json, with the `status`, the `generation` and the names of the `scores`."""
        return self._folder.read_record()

    def read_config(self) -> str:
        """Reads the text of config.gin."""
        return read_text(self._folder.config)

    def read_metrics(self) -> dict[str, np.ndarray]:
        """Reads the columns of a finished run's log."""
        return loading.read_metrics(self._folder)

    def read_provenance(self) -> Provenance:
        """Reads what decided the run."""
        return Provenance.from_folder(self.path, self.read_record())

    def read_package_changes(self) -> list[str]:
        """Says of each package that it was run with, if that is missing or of another version.

        Installed plugins are left out, since its provenance knows which of those it used.
        """
        plugins = {entry.package for entry in Registry().entries.values()} - {"nichekit"}
        recorded = self.read_record().get("versions", {}).items()
        return packages.changes(
            {name: version for name, version in recorded if name not in plugins}
        )

    def correct(self, samples: int) -> Result:
        """Evaluates a finished run's survivors afresh, stores that, and returns the new result."""
        with Journal(self.path) as journal:
            result = loading.load_finished(self.path)
            result = replace(result, corrected=result.reevaluate(samples))
            saving.write_correction(result, journal)
            if self._folder.read_settings().get("run.reports", True):
                saving.write_outputs(result, self.path)
        return result

    def write_outputs(self) -> list[Path]:
        """Has the plugins write a finished run's outputs again, and returns the paths to show."""
        return saving.write_outputs(loading.load_finished(self.path), self.path, strict=True)
