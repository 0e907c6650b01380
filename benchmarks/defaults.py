"""The defaults on problems in real units, beside random sampling and pyribs set up by hand.

pyribs works on genes in 0..1 and on the very grid that scores the runs. An infeasible design has
minus its violation as its fitness. It gets the best of three emitters for each problem and budget.
`python -m benchmarks.defaults tuning` shows the problems that the defaults were tuned on.
"""

import sys
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import numpy as np
from ribs import archives, emitters, schedulers

import nichekit
from benchmarks import design_problems, searches
from benchmarks.design_problems import CELLS_ACROSS, Problem
from benchmarks.timing import table

BUDGETS, BATCH, FIRST = (500, 2000, 10_000), 20, 60
EMITTERS = (
    (emitters.GaussianEmitter, {"sigma": 0.1}),
    (emitters.GaussianEmitter, {"sigma": 0.03}),
    (emitters.IsoLineEmitter, {"iso_sigma": 0.02, "line_sigma": 0.2}),
)


def main(
    problems: Mapping[str, Problem] = design_problems.FOR_REPORTING, first_seed: int = 0
) -> None:
    seeds = range(first_seed, first_seed + 10)
    header = ["Problem", "Evaluations", "Defaults", "Random", "pyribs", "Of random", "Of pyribs"]
    rows = (row for name, problem in problems.items() for row in _rows(name, problem, seeds))
    table("The defaults on problems in real units", header, rows)


def _rows(name: str, problem: Problem, seeds: range) -> Iterator[list[str]]:
    random = np.array([_scores(problem, _sampled(problem, seed)) for seed in seeds])
    peers = np.array(
        [
            [_scores(problem, _pyribs(problem, *emitter, seed)) for seed in seeds]
            for emitter in EMITTERS
        ]
    )
    for column, budget in enumerate(BUDGETS):
        ours, peer = of_the_defaults(problem, budget, seeds), max(peers[..., column], key=np.mean)
        means = (f"{np.mean(x):.4g}" for x in (ours, random[:, column], peer))
        shares = (searches.share(ours, other) for other in (random[:, column], peer))
        yield [name, f"{budget:,}", *means, *shares]


def of_the_defaults(problem: Problem, budget: int, seeds: range, **settings: Any) -> list[float]:
    """The score of `result.archive` for each seed."""
    task = nichekit.host_task(
        problem.judge, problem.space, bounds=problem.bounds, workers=0, duplicates="evaluate"
    )
    results = searches.results(seeds, task=task, evaluations=budget, **settings)
    return [
        problem.score(x.fitness, x.descriptors) for x in (r.archive.population for r in results)
    ]


def _judged(problem: Problem, shares: np.ndarray) -> np.ndarray:
    """A row for each design: its fitness, or minus its violation, and its descriptors."""
    designs = problem.space.decode(_from_shares(problem.space, shares))
    return np.array(
        [
            [-extras["violation"] or fitness, *(place[name] for name in problem.bounds)]
            for fitness, place, extras in map(problem.judge, designs)
        ]
    )


_from_shares = jax.jit(nichekit.Space.from_shares, static_argnums=0)


def _scores(problem: Problem, rows: np.ndarray) -> list[float]:
    return [problem.score(rows[:budget, 0], rows[:budget, 1:]) for budget in BUDGETS]


def _sampled(problem: Problem, seed: int) -> np.ndarray:
    genes = len(problem.space.levels)
    return _judged(problem, np.random.default_rng(seed).random((BUDGETS[-1], genes)))


def _pyribs(problem: Problem, kind: Any, settings: dict[str, float], seed: int) -> np.ndarray:
    genes, ranges = len(problem.space.levels), list(problem.bounds.values())
    archive = archives.GridArchive(
        solution_dim=genes, dims=[CELLS_ACROSS] * 2, ranges=ranges, seed=seed
    )
    first = np.random.default_rng(seed).random((FIRST, genes))
    emitter = kind(
        archive,
        initial_solutions=first,
        bounds=[(0, 1)] * genes,
        batch_size=BATCH,
        seed=seed,
        **settings,
    )
    scheduler, batches = schedulers.Scheduler(archive, [emitter]), []
    for _ in range(1 + (BUDGETS[-1] - FIRST) // BATCH):
        batches.append(_judged(problem, scheduler.ask()))
        scheduler.tell(batches[-1][:, 0], batches[-1][:, 1:])
    return np.vstack(batches)


if __name__ == "__main__":
    main(*((design_problems.FOR_TUNING, 100) if sys.argv[1:] == ["tuning"] else ()))
