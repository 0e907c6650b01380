"""`select`, `gallery` and `adapt`, on results that are made by hand."""

from pathlib import Path

import numpy as np
import pytest

import nichekit
from nichekit import UserError
from nichekit_plugins.adaptation import adapt


def result_of(fitness, descriptors, genotypes=None, bounds=None):
    genotypes = np.array(descriptors) if genotypes is None else genotypes
    population = nichekit.Population(
        genotypes=genotypes,
        fitness=np.array(fitness, float),
        descriptors=np.array(descriptors, float),
        extras={},
        encoded=None,
        scores=np.zeros(len(fitness)),
        alive=np.ones(len(fitness), bool),
    )
    task = nichekit.Task(init=None, evaluate=None, bounds=bounds)
    return nichekit.Result(task, population, {"generation": np.zeros(1)})


def hills(count=1500):
    """Four hills, in descriptors of very unequal units."""
    points = np.random.default_rng(0).random((count, 2))
    fitness = np.sin(2 * np.pi * points).prod(1) ** 2 + 0.1 * points[:, 0]
    return result_of(fitness, points * [1, 1e4], points)


def test_select_takes_the_top_of_each_hill_whatever_the_units():
    result = hills()
    chosen = result.select(4)
    assert {tuple(x.genotype > 0.5) for x in chosen} == {(a, b) for a in (0, 1) for b in (0, 1)}
    assert chosen.population.fitness[0] == result.best.fitness
    assert (np.diff(chosen.population.fitness) <= 0).all() and chosen.population.fitness[-1] > 0.8


def test_select_never_gives_a_genotype_twice(caplog):
    texts = nichekit.Objects(["a", "b", "a", "c", "b"])
    result = result_of([5, 4, 3, 2, 1], np.zeros((5, 1)), texts)
    assert list(result.select(2).population.genotypes) == ["a", "b"] and not caplog.text
    assert list(result.select(4).population.genotypes) == ["a", "b", "c"]
    assert "only 3 different" in caplog.text


def test_nearest_goes_by_shares_of_the_bounds():
    points = [[0.0, 500], [1, 510]]
    assert result_of([0, 0], points, bounds=([0, 0], [1, 1000])).nearest([1, 500]).row == 1
    assert result_of([0, 0], points).nearest([1, 500]).row == 0


@pytest.mark.parametrize(
    "draw", [lambda g: f"$x_{g}", lambda g: np.eye(3), lambda axes, g: axes.plot(g)]
)
def test_a_gallery_has_a_panel_for_each_in_the_place_of_its_descriptor(draw):
    corners = result_of([4, 3, 2, 1], [[1, 0], [0, 1], [0, 0], [1, 1]])
    panels = [axes for axes in corners.gallery(draw, "a.png").axes if axes.get_title()]
    places = {axes.get_title()[0]: axes.get_subplotspec().num1 for axes in panels}
    assert places == {"2": 0, "4": 1, "3": 2, "1": 3} and Path("a.png").exists()


def damaged(genotype):
    """The two best hills are gone."""
    return float(np.sin(2 * np.pi * genotype).prod() ** 2 * (genotype[0] < 0.5))


def test_adapt_leaves_the_damaged_region_that_the_fittest_lie_in():
    result = hills()
    fittest = result.subset(np.argsort(-result.population.fitness)[:5])
    tried = adapt(result, damaged, trials=5)
    assert max(damaged(x.genotype) for x in fittest) == 0 and tried.best.fitness > 0.9
    assert [x.fitness for x in tried] == [damaged(x.genotype) for x in tried]
    assert len(set(tried.population.extras["stored_fitness"])) == 5
    assert len(adapt(result, damaged, enough=0.9)) < 5


def test_a_person_may_stop_and_go_on_and_is_asked_nothing_twice():
    result, asked = hills(), []

    def by_hand(genotype):
        if len(asked) == 3 and not by_hand.has_stopped:
            by_hand.has_stopped = True
            raise KeyboardInterrupt
        asked.append(tuple(genotype))
        return None if len(asked) == 2 else damaged(genotype)

    by_hand.has_stopped = False
    with pytest.raises(KeyboardInterrupt) as stop:
        adapt(result, by_hand, trials=6, log="trials.json")
    assert len(stop.value.result) == 3
    tried = adapt(result, by_hand, trials=6, log="trials.json")
    assert [tuple(x.genotype) for x in tried] == asked and len(set(asked)) == 6
    assert tried.population.fitness[1] == -np.inf
    with pytest.raises(UserError, match="another result"):
        adapt(hills(700), by_hand, log="trials.json")
