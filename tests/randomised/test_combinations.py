"""Every operator, competition, metric, way in and problem meets every other, in pairs.

With settings that suit these problems, each run must beat random sampling of the same budget at
what it optimises, or be refused. combinations.csv pins the cases that always run, with how each
does against random sampling at the default settings. Those that lose there are marked.
`PYTHONPATH=tests python tests/randomised/test_combinations.py` measures that table again.
"""

import contextlib
import csv
import itertools
import logging
import shlex
import tempfile
from pathlib import Path

import numpy as np
import pytest

import nichekit
from awkward import GENES, PROBLEMS, UNTRAINED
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


TABLE = Path(__file__).resolve().with_name("combinations.csv")
COLUMNS, *LINES = csv.reader(TABLE.read_text().splitlines())
KNOWN_LOSER = {tuple(line[:5]): line[-1] == "yes" for line in LINES}
PINNED = list(KNOWN_LOSER)


def tuning(competition, operator):
    """The settings that suit these problems, and the generations, which random sampling gets too.

    The defaults are for a network's weights, and for 1,024 individuals.
    """
    bindings = []
    if operator in ("iso_line", "mix"):
        bindings += ["iso_line.iso_sigma = 0.02", "iso_line.line_sigma = 0.2"]
    if operator == "polynomial":
        bindings += ["polynomial.eta = 5", "polynomial.rate = 0.5"]
    if competition == "novelty_search":
        bindings += ["novelty_search.k = 3"]
        if operator == "cma separable":  # as the manual advises
            bindings += ["cma.restart_every = 20"]
    # A newcomer that must be both fitter and more novel is rare.
    is_slow = competition in ("threshold_elites", "container_size_control")
    return bindings, 1200 if is_slow else 400


DEFAULTS = [], 400


def search(competition, operator, metric, way, problem, settings=DEFAULTS):
    """The result, with `best_ever` beside the metric."""
    tuned, generations = settings
    own = PROBLEMS[problem]
    bounded = [name for name in OPERATORS if name not in ("mix", "screened")]
    operator, _, strategy = operator.partition(" ")
    bindings = [f"{name}.bounds = {[side.tolist() for side in own.sides]}" for name in bounded]
    bindings += [
        *("screened.operator = @adaptive()", "screened.memory = 64", "screened.candidates = 150"),
        f"cma.strategy = '{strategy or 'full'}'",
        "projected.cells = 64",
        f"best_ever.cells = {BINS**own.descriptors}",
        "best_ever.centroids = 'regular'",
        "hypervolume.reference = [0, 0]",
        f"mome.cells = {BINS**own.descriptors}",
        "mome.centroids = 'regular'",
        *tuned,
        f"continuous_qd_score.fitness_range = ({own.shift}, {own.shift + 1})",
        *(
            f"{name}.samples = 2000"
            for name in ("projected", "map_elites", "annealed_grid", "dms", "hypervolume")
        ),
    ]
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
        for _ in range(generations + 1):
            fitness, descriptors, extras = own.evaluate(optimizer.ask())
            optimizer.tell(fitness, descriptors, extras=extras)
        return optimizer.result
    sizes = {
        "population_size": SIZE,
        "batch_size": BATCH,
        "generations": generations,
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


def against_random(case, settings):
    """Runs the case, checks what it kept, and divides its merit by that of random sampling."""
    competition, _, _, _, problem = case
    own, result = PROBLEMS[problem], search(*case, settings)
    budget = BATCH * (settings[1] + 1)
    assert result.metrics["evaluations"][-1] == budget
    assert all(np.isfinite(column[1:]).all() for column in result.metrics.values())
    assert (result.metrics["invalid_evaluations"][-1] > 0) == own.failing
    again = own.evaluate(result.population.genotypes)[1]
    np.testing.assert_allclose(result.population.descriptors, again, atol=1e-5)
    assert again.min() > -1e-5 and again.max() < 1 + 1e-5

    sampled = own.evaluate(own.genotypes(np.random.default_rng(0).random((budget, GENES))))[:2]
    # An annealed grid lets its best go, and is judged by the best ever.
    kept = result.state.metrics[-1] if competition == "annealed_grid" else result.population
    worst = np.nanmedian(sampled[0])
    ours, random = (
        merit(competition, *each, worst) for each in ((kept.fitness, kept.descriptors), sampled)
    )
    return float(ours / random)


@pytest.mark.slow
@pytest.mark.cases("case", PINNED, lambda: list(pairwise()))
def test_a_combination_beats_random_sampling(case, caplog):
    ratio = against_random(case, tuning(*case[:2]))
    assert ratio > 1 or (case[0] in UNTRAINED and "weights are untrained" in caplog.text)


@pytest.mark.slow
@pytest.mark.parametrize("case", [c for c in PINNED if tuning(*c[:2]) != DEFAULTS], ids=str)
def test_a_tuned_combination_beats_random_sampling_at_its_defaults_too(case):
    ratio = against_random(case, DEFAULTS)
    if ratio <= 1 and KNOWN_LOSER[case]:
        pytest.xfail(f"At its defaults, it has {ratio:.2f} of random sampling's merit.")
    assert ratio > 1


@pytest.mark.parametrize(("operator", "way"), REFUSED)
def test_a_combination_that_cannot_search_is_refused_with_its_cause(operator, way):
    with pytest.raises(nichekit.UserError, match=f"'{operator}'.*{REFUSED[operator, way]}"):
        search("annealed_grid", operator, "projected", way, "failures")


def test_the_pinned_cases_hold_every_choice():
    assert [set(column) for column in zip(*PINNED, strict=True)] == list(map(set, FACTORS))


if __name__ == "__main__":
    lines = [COLUMNS]
    for case in PINNED:
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            ratio = against_random(case, DEFAULTS)
        lines.append([*case, f"{ratio:.2f}", "no" if ratio > 1 else "yes"])
    TABLE.write_text("".join(",".join(line) + "\n" for line in lines))
