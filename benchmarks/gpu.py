"""For the owner of a GPU: whether its results are right and repeat, and its times.

Each measurement has a process of its own, so that one that runs out of memory ends no other.
"""

import functools
import json
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

import nichekit_tasks
from benchmarks import generation, locomotion, processes
from benchmarks.timing import duration, ratio, side_by_side, table
from nichekit.experiments import RunSpec
from nichekit.machine import choices
from nichekit.runs.program import Program

RUNS = ("maze dns", "maze map_elites", "maze threshold_elites", "arm cma_mae", "ant dns")
TASKS = ("maze", "walker", "ant")
BATCHES = (256, 1024, 4096, 16_384, 65_536)
# Episodes are chaotic, so they are compared while they are short, and in bulk.
_COMPARED_STEPS, _COMPARED, _LEAST_AGREEMENT = {"maze": 50, "walker": 10, "ant": 10}, 1000, 0.95
_ON_THE_CPU = {"JAX_PLATFORMS": "cpu"}


def main() -> None:
    if jax.default_backend() != "gpu":
        print("JAX finds no GPU, so all of these are a CPU's results. Install nichekit[cuda].")
    agreements, repeats = list(map(_agreement_row, TASKS)), list(map(_repeat_row, RUNS))
    header = ["Task", "It ran on", "Episodes that agree", "Verdict"]
    table(f"{_COMPARED:,} short episodes, against XLA's on the CPU", header, agreements)
    title = "Whether the metrics and the population are those of a first run, in another process"
    table(title, ["Run", "A second run", "A resumed run"], repeats)
    header = ["Task", "Batch", "Ours", "Ours on the CPU", "Ratio", "The peer", "Ratio"]
    title = (
        "A generation of DNS with 1,024 survivors. The peer runs on the same device. For the maze "
        "it is QDax's MAP-Elites, and for a robot it is the episodes alone, in Brax under `vmap`"
    )
    table(title, header, _time_rows())
    if any("DIFFERENT" in row for row in agreements + repeats):
        sys.exit("Some results differ on this device.")


def _in_a_child(work: Callable[..., Any], *arguments: Any, **variables: str) -> Any:
    """What one of this module's functions returns in another process, or None if that fails."""
    try:
        command = ["-m", "benchmarks.gpu", work.__name__, json.dumps(arguments)]
        output = processes.python(*command, **variables).output
    except subprocess.CalledProcessError:
        return None
    return json.loads(output.splitlines()[-1])


def _agreement_row(name: str) -> list[str]:
    ours = _in_a_child(_short_episodes, name, False)
    theirs = _in_a_child(_short_episodes, name, True, **_ON_THE_CPU)
    if not (ours and theirs):
        return [f"`{name}`", "It failed", "", "DIFFERENT"]
    share = np.isclose(ours["values"], theirs["values"], rtol=1e-3, atol=1e-3).all(1).mean()
    verdict = "right" if share >= _LEAST_AGREEMENT else "DIFFERENT"
    return [f"`{name}`", ours["engine"], f"{share:.1%}", verdict]


def _short_episodes(name: str, in_xla: bool) -> dict[str, Any]:
    settings = {"engine": "xla"} if in_xla and name != "maze" else {}
    task = getattr(nichekit_tasks, name)(steps=_COMPARED_STEPS[name], **settings)
    key, chosen = jax.random.key(0), dict[str, str]()
    with choices.kept_in(chosen):
        fitness, descriptors, _ = jax.jit(task.evaluate)(key, task.init(key, _COMPARED))
    engine = "Our kernel" if "kernel" in chosen.values() else "XLA"
    return {
        "engine": engine if jax.default_backend() == "gpu" else "The CPU",
        "values": np.c_[fitness, descriptors].tolist(),
    }


def _time_rows() -> Iterator[list[str]]:
    for name in TASKS:
        for batch in BATCHES:
            ours = _in_a_child(_our_seconds, name, batch)
            row = [f"`{name}`", f"{batch:,}", duration(ours) if ours else "It failed"]
            for theirs in (
                _in_a_child(_our_seconds, name, batch, **_ON_THE_CPU),
                _in_a_child(_peers_seconds, name, batch),
            ):
                row += [duration(theirs) if theirs else "It failed"]
                row += [ratio(theirs, ours) if theirs and ours else ""]
            yield row


def _our_seconds(name: str, batch: int) -> float:
    loop = RunSpec.from_command([name, "dns"], [f"run.batch_size={batch}"]).build().loop
    program = Program(loop)
    state = program.advance(program.start(0), max(2, 2048 // batch))  # which fills the population

    def one_generation() -> Any:
        nonlocal state
        return (state := program.advance(state, 1))

    return side_by_side({"ours": one_generation}, turns=3)["ours"].seconds


def _peers_seconds(name: str, batch: int) -> float:
    if name == "maze":
        call = generation.qdax_update(batch)
    else:
        parts, key = locomotion.ROBOTS[name]("spring", "xla"), jax.random.key(0)
        genotypes = nichekit_tasks.brax_task(**parts).init(key, batch)
        call = functools.partial(jax.jit(locomotion.plain_brax(parts)), key, genotypes)
    return side_by_side({"peer": call}, turns=1)["peer"].seconds


def _repeat_row(configs: str) -> list[str]:
    def command(*words: object) -> None:
        processes.python("-m", "nichekit", *words)

    with tempfile.TemporaryDirectory() as folder:
        first, second, resumed = (Path(folder, name) for name in "abc")
        for out, generations in ((first, 20), (second, 20), (resumed, 10)):
            command("run", *configs.split(), "quick", "--generations", generations, "--out", out)
        command("resume", resumed, "--generations", 20)
        expected, *others = (_outcome(out) for out in (first, second, resumed))
        return [f"`{configs}`", *("same" if other == expected else "DIFFERENT" for other in others)]


def _outcome(folder: Path) -> list[bytes]:
    with np.load(folder / "population.npz") as arrays:
        return [(folder / "metrics.csv").read_bytes(), *(x.tobytes() for x in arrays.values())]


if __name__ == "__main__":
    print(json.dumps(globals()[sys.argv[1]](*json.loads(sys.argv[2]))))
