"""The bench's tasks, its sizes, and the stored results of the rivals.

A suite is a folder: a config for each task in tasks/, the sizes in short.gin and full.gin, and the
rivals' results in short-scores.csv and short-costs.csv. A released suite never changes.
"""

import csv
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from nichekit import UserError, files
from nichekit.experiments import RunSpec
from nichekit_plugins.studies.across_tasks.estimates import Score

BASELINE = "dns"
FOLDER = Path(__file__).with_name("suite-1")
_FREE_SETTINGS = ("competition", "reproduction", "seed", "devices")  # of `run.*`


@dataclass(frozen=True)
class Suite:
    folder: Path
    size: str  # "short" or "full"

    @property
    def title(self) -> str:
        return f"{self.folder.name.replace('-', ' ')} at {self.size} size"

    @property
    def sizes(self) -> Path:
        """The config that all tasks share."""
        return self.folder / f"{self.size}.gin"

    @property
    def tasks(self) -> dict[str, Path]:
        """Each task's config, by its name. The first is cheap, and suits the timing."""
        configs = sorted((self.folder / "tasks").glob("*.gin"))
        return {config.stem.partition("-")[2]: config for config in configs}

    def rival_scores(self) -> list[Score]:
        return [
            Score(r["algorithm"], r["task"], int(r["seed"]), float(r["score"]), r["training"])
            for r in self._read("scores")
        ]

    def rival_costs(self) -> dict[str, float]:
        return {row["algorithm"]: float(row["cost"]) for row in self._read("costs")}

    def require_unchanged(self, statements: Iterable[Any]) -> None:
        """Refuses a setting that would change a task, the budget or the measure."""
        of_suite = RunSpec.from_command(
            [str(self.sizes), *map(str, self.tasks.values())]
        ).statements()
        fixed = {statement.name for statement in of_suite} - {"iso_line"}
        for statement in statements:
            is_free = statement.name == "run" and statement.parameter in _FREE_SETTINGS
            if statement.name in fixed and not is_free:
                raise UserError(
                    f"{statement.where}: the bench's tasks, sizes and scores are fixed, so "
                    f"{statement.key} cannot be set. For other ones, use `nichekit sweep` with "
                    "--baseline."
                )

    def _read(self, kind: str) -> list[dict[str, str]]:
        path = self.folder / f"{self.size}-{kind}.csv"
        return list(csv.DictReader(files.read_text(path).splitlines())) if path.exists() else []


def describe(config: Path) -> str:
    """The comment with which a config of the suite begins."""
    return files.read_text(config).partition("\n")[0].removeprefix("# ")
