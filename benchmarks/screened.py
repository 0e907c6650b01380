"""`screened` at 500 evaluations, beside the search without it and pyribs' BOP-Elites.

Each score sums the best fitness in each of 100 cells. BOP-Elites works on that very grid. It needs
the package pymoo, and is run on one problem and seed, since it takes long.
"""

import itertools
import sys
import time
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from ribs import archives, emitters, schedulers

import nichekit
from benchmarks import design_problems, searches
from benchmarks.defaults import of_the_defaults
from benchmarks.design_problems import CELLS_ACROSS, Design, Problem, Verdict
from benchmarks.timing import duration, table

BUDGET, PLAIN_BUDGET, SEEDS = 500, 1250, range(6)
UNIT_SQUARE = {"x": (0.0, 1.0), "y": (0.0, 1.0)}


def _arm(design: Design) -> Verdict:
    angles = np.cumsum(2 * np.pi * design["genes"] - np.pi)
    tip = {"x": 0.5 + np.cos(angles).mean() / 2, "y": 0.5 + np.sin(angles).mean() / 2}
    return 0.5 - design["genes"].std(), tip, {"violation": 0.0}


def _halves(design: Design) -> dict[str, float]:
    return dict(zip("xy", design["genes"].reshape(2, -1).mean(1), strict=True))


def _sphere(design: Design) -> Verdict:
    gaps = 10.24 * design["genes"] - 7.168
    return 1 - (gaps**2).mean() / 7.168**2, _halves(design), {"violation": 0.0}


def _rastrigin(design: Design) -> Verdict:
    gaps = 10.24 * design["genes"] - 7.168
    cost = (gaps**2 + 10 - 10 * np.cos(2 * np.pi * gaps)).mean()
    return max(0, 1 - cost / 62), _halves(design), {"violation": 0.0}


FUNCTIONS = {
    name: Problem(judge, nichekit.Space(genes=nichekit.Space.array(genes, (0, 1))), UNIT_SQUARE)
    for name, judge, genes in (
        ("arm", _arm, 6),
        ("sphere", _sphere, 12),
        ("Rastrigin", _rastrigin, 12),
    )
}


def main() -> None:
    scores()
    times()
    beside_bop_elites()


def scores() -> None:
    header = [
        "Problem",
        "Competition",
        "Screened, 500",
        "Plain, 500",
        "Plain, 1,250",
        "Of the last",
    ]
    parts = _rows(FUNCTIONS | design_problems.FOR_REPORTING, "auto"), _rows(FUNCTIONS, "map_elites")
    table("A surrogate", header, itertools.chain(*parts))


def _rows(problems: Mapping[str, Problem], competition: str) -> Iterator[list[str]]:
    for name, problem in problems.items():
        runs = [(BUDGET, "screened"), (BUDGET, "adaptive"), (PLAIN_BUDGET, "adaptive")]
        found = [
            of_the_defaults(problem, budget, SEEDS, competition=competition, reproduction=operator)
            for budget, operator in runs
        ]
        row = [name, f"`{competition}`", *(f"{np.mean(x):.4g}" for x in found)]
        yield [*row, searches.share(found[0], found[-1])]


def times() -> None:
    """The slowest `ask` and `tell` of a batch of 20, after the first two have compiled."""
    problem, rows = FUNCTIONS["sphere"], []
    optimizer = nichekit.Optimizer(problem.space, reproduction="screened", batch_size=20)
    seconds = [_time_a_batch(optimizer, problem) for _ in range(300)]
    for start, end in ((40, 2000), (2000, 6000)):
        rows.append([f"{start:,} to {end:,}", duration(max(seconds[start // 20 : end // 20]))])
    table("The surrogate's time", ["Evaluations", "The slowest batch"], rows)


def _time_a_batch(optimizer: nichekit.Optimizer, problem: Problem) -> float:
    began = time.perf_counter()
    fitness, descriptors, _ = zip(*map(problem.judge, optimizer.ask()), strict=True)
    optimizer.tell(fitness, descriptors)
    return time.perf_counter() - began


def beside_bop_elites(budget: int = 200) -> None:
    """One seed, and each search's whole time, with our compiling."""

    def row(name: str, problem: Problem) -> list[str]:
        began = time.perf_counter()
        (ours,) = of_the_defaults(problem, budget, range(1), reproduction="screened")
        between = time.perf_counter()
        theirs = _bop_elites(problem, budget, seed=0)
        spent = duration(between - began), duration(time.perf_counter() - between)
        return [name, f"{ours:.4g}", f"{theirs:.4g}", *spent]

    header = ["Problem", "`screened`", "BOP-Elites", "Our time", "Its time"]
    table(f"Beside BOP-Elites, {budget} evaluations", header, [row("arm", FUNCTIONS["arm"])])


def _bop_elites(problem: Problem, budget: int, seed: int) -> float:
    genes = len(problem.space.levels)
    archive = archives.GridArchive(
        solution_dim=genes, dims=[CELLS_ACROSS] * 2, ranges=[(0, 1)] * 2, seed=seed
    )
    emitter = emitters.BayesianOptimizationEmitter(
        archive,
        bounds=[(0, 1)] * genes,
        num_initial_samples=60,
        batch_size=10,
        search_nrestarts=10,
        seed=seed,
    )
    scheduler, found = schedulers.BayesianOptimizationScheduler(archive, [emitter]), list[Any]()
    while len(found) < budget:
        verdicts = [problem.judge({"genes": row}) for row in scheduler.ask()]
        rows = np.array([[fitness, *place.values()] for fitness, place, _ in verdicts])
        scheduler.tell(rows[:, 0], rows[:, 1:])
        found += list(rows)
    rows = np.array(found[:budget])
    return problem.score(rows[:, 0], rows[:, 1:])


if __name__ == "__main__":
    for part in sys.argv[1:] or ["main"]:
        {"main": main, "scores": scores, "times": times, "peer": beside_bop_elites}[part]()
