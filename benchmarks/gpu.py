"""For the owner of a GPU: whether a run repeats and resumes to the bit there, and our ratios."""

import importlib
import sys
import tempfile
from pathlib import Path

import jax
import numpy as np

from benchmarks import processes
from benchmarks.timing import table

RUNS = ("maze dns", "maze map_elites", "maze threshold_elites", "arm cma_mae", "ant dns")
RATIOS = ("maze", "dns", "generation", "locomotion")


def main() -> None:
    if jax.default_backend() != "gpu":
        print("JAX finds no GPU, so these are a CPU's results. Install nichekit[cuda].")
    rows = [_row(configs) for configs in RUNS]
    table(
        "Whether the metrics and the population are those of a first run, in another process",
        ["Run", "A second run", "A resumed run"],
        rows,
    )
    for name in RATIOS:
        importlib.import_module(f"benchmarks.{name}").main()
    if any("DIFFERENT" in row for row in rows):
        sys.exit("Some runs did not repeat on this device.")


def _row(configs: str) -> list[str]:
    def command(*words: object) -> None:  # this process holds a part of the GPU's memory already
        processes.python("-m", "nichekit", *words, XLA_PYTHON_CLIENT_PREALLOCATE="false")

    with tempfile.TemporaryDirectory() as folder:
        first, second, resumed = (Path(folder, name) for name in "abc")
        for out, generations in ((first, 20), (second, 20), (resumed, 10)):
            command("run", *configs.split(), "quick", "--generations", generations, "--out", out)
        command("resume", resumed, "--generations", 20)
        expected, *others = (_outcome(out) for out in (first, second, resumed))
        return [f"`{configs}`", *("same" if found == expected else "DIFFERENT" for found in others)]


def _outcome(folder: Path) -> list[bytes]:
    with np.load(folder / "population.npz") as arrays:
        return [(folder / "metrics.csv").read_bytes(), *(x.tobytes() for x in arrays.values())]
