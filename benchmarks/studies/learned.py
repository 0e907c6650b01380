"""Puts the shipped learned rule, its parts and its rivals through `nichekit bench`.

`python -m benchmarks.studies.learned FOLDER` writes docs/results/bench*.csv. With `--rivals` it
first makes the rows that ship with the suite. Run again, it does what is missing.
"""

import argparse
import csv
import subprocess
import sys
from pathlib import Path

import jax.numpy as jnp

from nichekit_plugins.learned import learned, save_weights
from nichekit_plugins.learned.breeding import PARTS
from nichekit_plugins.studies import outputs
from nichekit_plugins.studies.bench.suite import FOLDER as SUITE

RESULTS = Path(__file__).resolve().parents[2] / "docs/results"
TRAININGS = sorted((RESULTS / "trainings").glob("breeding-*.npz"))
RIVALS = ("map_elites", "spaced_dns", "spaced_product", "trained_lqd")
# The rivals have other seeds than a user's rule, which begins at 0. Every share rests on DNS.
RIVAL_SEED, DNS_SEEDS = 100, 48


def make_rivals(folder: Path) -> None:
    """Runs the rivals on a suite that has no rows, and stores theirs in it."""
    for kind in ("scores", "costs"):
        (SUITE / f"short-{kind}.csv").unlink(missing_ok=True)
    seed = f"--binding=run.seed={RIVAL_SEED}"
    _store(_scores_of_dns(folder / "dns/runs", seed), [{"algorithm": "dns", "cost": "1.0"}])
    _bench(folder / "rivals", *RIVALS, _method(folder / "learned-3"), seed)
    _store(_read(folder / "rivals/scores.csv"), _read(folder / "rivals/bench.csv"))


def _scores_of_dns(out: Path, seed: str) -> list[dict[str, str]]:
    tasks = ",".join(map(str, sorted(SUITE.glob("tasks/*.gin"))))
    sweep = [SUITE / "short.gin", "--each", tasks, "--each=dns", seed, f"--seeds={DNS_SEEDS}"]
    _nichekit("sweep", *sweep, f"--out={out}")
    return [
        {
            "algorithm": "dns",
            "task": run["task"].rpartition("-")[2],
            "seed": run["seed"],
            "score": run.get("corrected_qd_score") or run["qd_score"],
            "training": "",
        }
        for run in _read(out / "summary.csv")
    ]


def judge(folder: Path) -> None:
    """Runs the rule with each part taken away, two shipped editions, and DNS with new seeds."""
    ablations = [_method(folder / f"without-{part}", part) for part in PARTS]
    (second := folder / "learned-2.gin").write_text("include 'learned'\nlearned.edition = 2\n")
    (twin := folder / "dns-again.gin").write_text("include 'dns'\n")
    _bench(folder / "parts", *ablations, "learned", second, twin)
    for made, kept in (("bench", "bench"), ("scores", "bench_scores")):
        (RESULTS / f"{kept}.csv").write_bytes((folder / f"parts/{made}.csv").read_bytes())


def _method(folder: Path, without: str = "") -> Path:
    """Lays the trainings out as `meta-train --seeds` does. A part is taken away by zeroing it."""
    for number, file in enumerate(TRAININGS):
        model = learned(file)
        parts = dict(model.weights["params"])  # type: ignore[attr-defined]
        if without:
            parts[without] = jnp.zeros_like(parts[without])
        (home := folder / f"seed-{number}").mkdir(parents=True, exist_ok=True)
        if not (home / "method.gin").exists():
            changed = model.with_weights({"params": parts})  # type: ignore[attr-defined]
            save_weights(home / "trained.npz", changed)
            (home / "method.gin").write_text("include 'learned'\nlearned.weights = 'trained.npz'\n")
    return folder


def _bench(out: Path, *arguments: object) -> None:
    _nichekit("bench", *arguments, f"--out={out}")


def _nichekit(*arguments: object) -> None:
    subprocess.run([sys.executable, "-m", "nichekit", *map(str, arguments)], check=True)


def _read(path: Path) -> list[dict[str, str]]:
    return list(csv.DictReader(path.read_text("utf-8").splitlines()))


def _store(scores: list[dict[str, str]], methods: list[dict[str, str]]) -> None:
    costs = [{name: method[name] for name in ("algorithm", "cost")} for method in methods]
    outputs.write_table(SUITE / "short-scores.csv", scores)
    outputs.write_table(SUITE / "short-costs.csv", costs)


if __name__ == "__main__":
    parser = argparse.ArgumentParser("python -m benchmarks.studies.learned", description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--rivals", action="store_true")
    options = parser.parse_args()
    if options.rivals:
        make_rivals(options.folder)
    judge(options.folder)
