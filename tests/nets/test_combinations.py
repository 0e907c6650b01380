"""Every operator, competition, metric, way in and problem meets every other, in pairs.

Each run must beat random sampling of the same budget at what it optimises, or be refused.
"""

import itertools
import logging
import shlex
from pathlib import Path

import numpy as np
import pytest

import nichekit
from awkward import GENES, PROBLEMS
from commands import nichekit as command
from nichekit.hooks.registry import Registry
from nichekit_plugins import policy_gradients

SIZE, BATCH, BINS = 64, 36, 5
REGISTRY = Registry()
# Those that learn from episodes have tasks of their own, in test_policy_gradients.py.
OPERATORS = sorted(set(REGISTRY.names("reproduction")) - set(policy_gradients.__all__))
FACTORS = [
    sorted(REGISTRY.names("competition")),
    [*OPERATORS, "cma separable", "cma limited", "cma openai"],
    sorted(REGISTRY.names("metric")),
    ["command", "run", "host_task", "Optimizer"],
    list(PROBLEMS),
]
REFUSED = {
    ("cma_gradients", "host_task"): "JAX can differentiate",
    ("cma_gradients", "Optimizer"): "JAX can differentiate.*`jacobians`",
}
UNTRAINED = ("learned_attention", "learned_neighbours")  # random rules, there to be trained
PLUGIN = """
import nichekit, awkward

@nichekit.hookimpl
def nichekit_tasks():
    return {"mine": lambda: awkward.PROBLEMS[%r].task()}
"""


def pairwise():
    """Cases that between them hold every pair. The earliest hold every single choice."""

    def met(case):
        pairs = itertools.combinations(enumerate(case), 2)
        return {*pairs, *enumerate(case)}

    everything = [case for case in itertools.product(*FACTORS) if case[1::2] not in REFUSED]
    everything = [everything[i] for i in np.random.default_rng(0).permutation(len(everything))]
    news = {case: met(case) for case in everything}
    while news := {case: new for case, new in news.items() if new}:
        case = max(news, key=lambda case: len(news[case]))
        yield case
        held = news.pop(case)
        news = {other: new - held for other, new in news.items()}


CASES = list(pairwise())


def generations_of(competition):
    """Random sampling gets as many. A newcomer that must be fitter and more novel is rare."""
    return 1200 if competition in ("threshold_elites", "container_size_control") else 400


def search(competition, operator, metric, way, problem):
    """The result, with `best_ever` beside the metric."""
    own = PROBLEMS[problem]
    bounded = [name for name in OPERATORS if name != "mix"]
    operator, _, strategy = operator.partition(" ")
    bindings = [f"{name}.bounds = {[side.tolist() for side in own.sides]}" for name in bounded]
    bindings += [
        f"cma.strategy = '{strategy or 'full'}'",
        "projected.cells = 64",
        f"best_ever.cells = {BINS**own.descriptors}",
        "best_ever.centroids = 'regular'",
        "hypervolume.reference = [0, 0]",
        f"mome.cells = {BINS**own.descriptors}",
        "mome.centroids = 'regular'",
        # The defaults of these are for a network's weights, and for 1,024 individuals.
        *("iso_line.iso_sigma = 0.02", "iso_line.line_sigma = 0.2", "novelty_search.k = 3"),
        *("polynomial.eta = 5", "polynomial.rate = 0.5"),
        f"continuous_qd_score.fitness_range = ({own.shift}, {own.shift + 1})",
        *(
            f"{name}.samples = 2000"
            for name in ("projected", "map_elites", "annealed_grid", "dms", "hypervolume")
        ),
    ]
    if (competition, strategy) == ("novelty_search", "separable"):  # as the manual advises
        bindings.append("cma.restart_every = 20")
    first = ["projected"] * (competition == "map_elites_optimistic")
    metrics = list(dict.fromkeys([*first, metric, "best_ever"]))
    if way == "Optimizer":
        initial = own.genotypes(np.random.default_rng(1).random((BATCH, GENES)))
        optimizer = nichekit.Optimizer(
            initial,
            competition,
            operator,
            population_size=SIZE,
            bounds=(0, 1),
            metrics=metrics,
            bindings=bindings,
        )
        for _ in range(generations_of(competition) + 1):
            fitness, descriptors, extras = own.evaluate(optimizer.ask())
            optimizer.tell(fitness, descriptors, extras=extras)
        return optimizer.result
    sizes = {
        "population_size": SIZE,
        "batch_size": BATCH,
        "generations": generations_of(competition),
        "log_every": 100,
    }
    if way != "command":
        task = own.task(on_host=way == "host_task")
        return nichekit.run(
            task, competition, operator, metrics=metrics, bindings=bindings, **sizes
        )
    Path("mine.py").write_text(PLUGIN % problem)
    bindings += [f"run.{name} = {value}" for name, value in sizes.items()]
    bindings += [f"run.metrics = [{', '.join(f'@{name}()' for name in metrics)}]"]
    said = command(
        shlex.join(
            [
                "run",
                "mine.py",
                competition,
                operator,
                "--out=out",
                *(f"--binding={b}" for b in bindings),
            ]
        )
    )
    logging.getLogger("nichekit").warning(said)
    return nichekit.load("out")


def merit(competition, fitness, descriptors, worst):
    """What the competition is for: the best fitness, the reach of the descriptors, or both."""
    valid = np.isfinite(fitness)
    fitness, descriptors = fitness[valid], descriptors[valid]
    if competition in ("ga", "nsga2"):  # whose fitness competes globally, and not in cells
        return fitness.max() - worst
    if competition == "novelty_search":
        return np.ptp(descriptors, axis=0).sum()
    cells = np.clip(descriptors * BINS, 0, BINS - 1).astype(int) @ BINS ** np.arange(
        descriptors.shape[1]
    )
    return sum(max(fitness[cells == cell].max() - worst, 0) for cell in set(cells))


@pytest.mark.cases("case", CASES[:32], CASES)
def test_a_combination_beats_random_sampling(case, caplog, record_property):
    competition, _, _, _, problem = case
    own, result = PROBLEMS[problem], search(*case)
    budget = BATCH * (generations_of(competition) + 1)
    sampled = own.evaluate(own.genotypes(np.random.default_rng(0).random((budget, GENES))))[:2]
    # An annealed grid lets its best go, and is judged by the best ever.
    kept = result.state.metrics[-1] if competition == "annealed_grid" else result.population
    worst = np.nanmedian(sampled[0])
    ours, random = (
        merit(competition, *each, worst) for each in ((kept.fitness, kept.descriptors), sampled)
    )
    record_property("against_random", float(ours / random))
    assert result.metrics["evaluations"][-1] == budget
    assert ours > random or (competition in UNTRAINED and "weights are untrained" in caplog.text)
    assert all(np.isfinite(column[1:]).all() for column in result.metrics.values())
    assert (result.metrics["invalid_evaluations"][-1] > 0) == own.failing
    again = own.evaluate(result.population.genotypes)[1]
    np.testing.assert_allclose(result.population.descriptors, again, atol=1e-5)
    assert again.min() > -1e-5 and again.max() < 1 + 1e-5


@pytest.mark.parametrize(("operator", "way"), REFUSED)
def test_a_combination_that_cannot_search_is_refused_with_its_cause(operator, way):
    with pytest.raises(nichekit.UserError, match=f"'{operator}'.*{REFUSED[operator, way]}"):
        search("annealed_grid", operator, "projected", way, "failures")


def test_the_quick_cases_hold_every_choice():
    assert [set(column) for column in zip(*CASES[:32], strict=True)] == list(map(set, FACTORS))
