"""An ant loses the motors of one leg. How fast is the best gait that 10 trials find?"""

import functools
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from scipy import stats

import nichekit
import nichekit_tasks
from benchmarks import searches
from benchmarks.timing import table
from nichekit_plugins.adaptation import adapt

SEEDS, LEGS, TRIALS, GENERATIONS, STEPS = range(5), range(4), 10, 800, 250


def main() -> None:
    rows = np.array(list(_rows()))
    header = ["The champion, healthy", "Damaged", "The 10 fittest", "`adapt`", "The best of all"]
    table("Mean fitness over 4 legs and 5 seeds", header, [[f"{x:.0f}" for x in rows.mean(0)]])
    _, damaged, fittest, adapted, _ = rows.T
    print(f"\nIt reaches {adapted.mean() / damaged.mean():.2f} times the damaged champion.")
    print(f"Wilcoxon against the 10 fittest: p = {stats.wilcoxon(adapted, fittest).pvalue:.2g}.")


def _rows() -> Iterator[list[float]]:
    task = nichekit_tasks.ant_feet(steps=STEPS)
    for result in searches.results(
        SEEDS, task=task, generations=GENERATIONS, log_every=GENERATIONS
    ):
        stored = result.population.fitness
        for leg in LEGS:
            truth = np.asarray(_damaged(task, leg, result.population.genotypes))
            tried = adapt(result, functools.partial(_measure, task, leg), TRIALS)
            fittest = truth[np.argsort(-stored)[:TRIALS]].max()
            yield [stored.max(), truth[stored.argmax()], fittest, tried.best.fitness, truth.max()]


def _measure(task: nichekit.Task, leg: int, genotype: Any) -> float:
    return float(_damaged(task, leg, jax.tree.map(lambda x: x[None], genotype))[0])


def _damaged(task: nichekit.Task, leg: int, genotypes: Any) -> Any:
    """The fitness with the policy's two outputs for that leg held at 0."""
    layers, working = dict(genotypes["params"]), np.arange(8) // 2 != leg
    layers[max(layers)] = jax.tree.map(lambda x: x * working, layers[max(layers)])
    return task.evaluate(jax.random.key(0), {"params": layers}).fitness


if __name__ == "__main__":
    main()
