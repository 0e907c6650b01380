"""Operators on genes with bounds, of unequal scales, or with awkward gradients."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import nichekit
from nichekit_plugins import competition, metrics, reproduction
from populations import Started, individuals

KEY = jax.random.key(0)
WIDTHS = np.array([1200, 1, 20000, 0.01])


def after(generations, task, operator, rule=None):
    loop = nichekit.Loop(
        task,
        rule or competition.annealed_grid(centroids="regular"),
        operator,
        metrics=[metrics.best_ever(100, "regular")],
        population_size=64,
        batch_size=36,
    )
    state = jax.jit(
        lambda: jax.lax.fori_loop(0, generations, lambda _, s: loop.step(s), loop.init(KEY))
    )()
    return state, jax.jit(loop.breed)(state).genotypes


@pytest.mark.slow
def test_cma_stays_within_its_bounds_and_finds_an_optimum_near_one():
    task = nichekit.function_task(
        lambda g: (10 - ((g[2:] - 0.95) ** 2).sum(), g[:2]), 12, bounds=(0, 1)
    )
    state, _ = after(1500, task, reproduction.cma(bounds=(0, 1)))
    assert state.population.fitness.max() > 9.995
    assert np.isin(state.population.genotypes[:, 2:], (0, 1)).mean() < 0.1
    assert np.abs(state.reproduction.gaussians.mean - 0.5).max() < 0.501


@pytest.mark.parametrize(
    "settings",
    [{}, {"bounds": (0, WIDTHS)}, {"sigma": 0.2 * WIDTHS}, {"sigma": 5, "bounds": (0, WIDTHS)}],
)
@pytest.mark.slow
def test_cma_fills_the_grid_whatever_the_genes_scales(settings):
    def function(genes):
        shares = genes / WIDTHS
        return 1 - ((shares[::2] - 0.5) ** 2).sum(), shares[1::2]

    task = nichekit.function_task(
        function, lambda key: WIDTHS * jax.random.uniform(key, (4,)), bounds=(0, 1)
    )
    assert (after(100, task, reproduction.cma(**settings))[0].metrics[0].fitness > 0.9).all()


def test_one_step_for_very_unequal_widths_is_fitted_to_them_and_said_once(caplog):
    def spread(*given):
        parents = individuals(np.zeros(1), np.zeros((1, 1)), WIDTHS[None] / 2)
        operator = reproduction.gaussian(*given, bounds=(0, WIDTHS))
        return sum(np.float64(operator(KEY, parents, 4000)).std(0) for _ in range(2)) / 2

    np.testing.assert_allclose(spread(0.1) / WIDTHS, [0.05, 0.1, 0.05, 0.05], rtol=0.1)
    np.testing.assert_allclose(spread([0.001] * 4)[[0, 1, 3]], 0.001, rtol=0.1)
    assert caplog.text.count("set sigma for each gene") == 1


@pytest.mark.parametrize(
    ("function", "moving"),
    [
        (lambda g: (g[0] + 9, jnp.stack([g[1], jnp.sqrt(0 * g[2])])), [True, True, False]),
        (lambda g: (9 + 1e-20 * g[0], jnp.stack([1e20 * g[1], 0.5])), [True, True, False]),
        (lambda g: (9 + jnp.floor(g[0]), jnp.floor(g[1:])), [True, True, True]),
    ],
    ids=["one is not finite", "tiny and huge", "all are zero"],
)
@pytest.mark.slow
def test_awkward_gradients_leave_cma_mega_its_directions(function, moving):
    task = nichekit.function_task(function, 3, bounds=(0, 1))
    assert (after(1, task, reproduction.cma_gradients())[1].std(0) > 1).tolist() == moving


def test_an_annealed_grid_that_shuts_everybody_out_names_its_lowest_threshold(caplog):
    task = nichekit.function_task(lambda g: (-g.sum(), g), 2, bounds=(0, 1))
    rule = competition.annealed_grid(lowest=0, centroids="regular")
    nichekit.run(task, rule, generations=0, population_size=4, batch_size=4, metrics=[])
    assert "No offspring is fitter than annealed_grid.lowest = 0" in caplog.text


@pytest.mark.parametrize("wrap", [lambda rule: rule, competition.scaled])
def test_mome_draws_a_parent_by_cell_and_then_by_member(wrap):
    rule = wrap(competition.mome(4, "regular"))
    points = np.float32([[0.1, 0.1]] * 16 + [[0.9, 0.9]] + [[0.9, 0.1]] * 3)
    living = individuals(np.where(np.arange(20) < 17, 0, -np.inf), points)
    task = nichekit.function_task(lambda g: (g[0], g, {"objectives": g}), 2, bounds=(0, 1))
    loop = nichekit.Loop(task, rule, reproduction.gaussian(), population_size=20, batch_size=4000)
    state = replace(loop.init(KEY), population=living)
    shares = np.bincount(jax.jit(loop.breed)(state).parents[:, 0], minlength=20) / 4000
    np.testing.assert_allclose(shares, [1 / 32] * 16 + [0.5, 0, 0, 0], atol=0.02)


@pytest.mark.parametrize("name", ["annealed_grid", "annealed_dns"])
def test_the_default_lowest_threshold_moves_below_a_first_batch_that_it_would_shut_out(name):
    rule, points = Started(getattr(competition, name)(), size=2, batch=3), np.zeros((5, 2), "f4")
    for offspring, gains in (([-7, -5, 1], [8, 10, 16]), ([-7, 5, 1], [-7, 5, 1])):
        notes = rule.compete(rule.state, np.float32([-np.inf, -np.inf, *offspring]), points)[2]
        assert notes["improvement"][2:].tolist() == gains


def test_a_mix_says_if_only_some_of_its_operators_have_bounds(caplog):
    for bounds in ((0, 1), None):
        assert not caplog.text
        parts = [reproduction.gaussian(bounds=(0, 1)), reproduction.iso_line(bounds=bounds)]
        task = nichekit.function_task(lambda genes: (genes.sum(), genes), 2)
        nichekit.Loop(task, competition.ga(), reproduction.mix(parts)).init(KEY)
    assert "Only some operators" in caplog.text
