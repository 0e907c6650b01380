"""How several trainings of one method share a sweep's seeds, so that they count as one."""

from collections.abc import Mapping
from pathlib import Path

from nichekit import UserError
from nichekit.experiments import StoredRun

METHOD = "method.gin"  # in a training's folder, the config that runs what was trained
AXIS = "training"  # the factor that says which training a variant has, such as "2-of-3"


def configs_in(folder: Path) -> list[Path]:
    """The config of the training in a folder, or those of the trainings in its subfolders."""
    folder = folder.expanduser()
    found = [folder / METHOD] if (folder / METHOD).is_file() else folder.glob(f"*/{METHOD}")
    return sorted(found, key=lambda config: (len(config.parent.name), config))


def require_finished(folder: Path) -> None:
    """Refuses a training that was stopped, which would otherwise pass for a whole one."""
    for path in (folder.expanduser(), *(config.parent for config in configs_in(folder))):
        if (run := StoredRun(path)).exists() and run.read_record()["status"] != "finished":
            raise UserError(
                f"The training in {path} has not finished. Go on with `nichekit resume`, or name "
                f"a {METHOD} to use it as it is."
            )


def factor(index: int, count: int) -> str:
    """The value on the `AXIS` for one of `count` trainings. A lone training has none."""
    return f"{index + 1}-of-{count}" if count > 1 else ""


def share_of(seeds: range, factors: Mapping[str, str]) -> range:
    """The seeds of the variant with these factors. Trainings take the seeds in turn."""
    number, count = map(int, factors.get(AXIS, "1-of-1").split("-of-"))
    return seeds[number - 1 :: count]
