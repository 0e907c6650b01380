"""What each competition makes a maze generation cost, against DNS."""

from benchmarks.running import GENERATIONS, Running
from benchmarks.timing import duration, ratio, side_by_side, table
from nichekit.hooks.registry import Registry


def main() -> None:
    registry = Registry()
    names = [n for n in registry.names("competition") if registry.entries[n].package == "nichekit"]
    names.remove("mome")  # it needs a task with several objectives
    columns = [_column(names, points) for points in (2, 30)]
    header = ["Competition", "2 points", "Against DNS", "30 points", "Against DNS"]
    rows = ([f"`{name}`", *(cell for column in columns for cell in column[name])] for name in names)
    table("A maze generation by competition, N = 1,024, B = 256", header, rows)


def _column(names: list[str], points: int) -> dict[str, tuple[str, str]]:
    timings = side_by_side({name: Running(name, points) for name in names})
    return {
        name: (duration(t.seconds / GENERATIONS), ratio(t.seconds, timings["dns"].seconds))
        for name, t in timings.items()
    }
