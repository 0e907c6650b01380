"""What explore.html adds to a run, after the report's pictures, whose code it shares."""

import tempfile
from pathlib import Path

import nichekit
from benchmarks.timing import duration, once, ratio, table

RUNS = {
    "`maze dns`": ("maze", dict(generations=4000)),
    "`walker dns`": ("walker", dict(generations=200)),
    "100,000 on the sphere": (
        "sphere",
        dict(generations=10, population_size=100_000, batch_size=10_000),
    ),
}


def main() -> None:
    header = ["Run", "explore.html", "Its size", "The report's pictures", "Ratio"]
    table("Writing the pages", header, map(_row, RUNS))


def _row(name: str) -> list[str]:
    task, settings = RUNS[name]
    result = nichekit.run(task, **settings)  # type: ignore
    with tempfile.TemporaryDirectory() as folder:
        page, picture = Path(folder, "page.html"), Path(folder, "picture.png")
        theirs, ours = once(lambda: result.plot(picture)), once(lambda: result.explore(page))
        size = f"{page.stat().st_size / 1e6:.1f} MB"
    return [name, duration(ours), size, duration(theirs), ratio(ours, theirs)]
