"""Evolution strategies, the competitions that guide them, and MOME."""

import functools
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given

import nichekit
import references
from nichekit import kit
from nichekit_plugins import competition, metrics, reproduction
from nichekit_plugins.geometry import fronts
from nichekit_tasks import sphere_benchmark
from populations import Started, context, population, seeds

KEY = jax.random.key(0)
TASK = sphere_benchmark(6)
undominated, hypervolume = jax.jit(fronts.undominated), jax.jit(fronts.hypervolume)


@functools.cache
def started(name, **settings):
    return Started(getattr(competition, name)(**settings))


@pytest.mark.parametrize("rate", [0.1, 1.0])
@given(seed=seeds)
def test_the_annealed_grid_follows_the_definition(rate, seed):
    rule, (fitness, descriptors) = (
        started("annealed_grid", rate=rate, lowest=0, centroids="regular"),
        population(seed),
    )
    thresholds = np.random.default_rng(seed).normal(size=25).astype("f4")
    scores, state, notes = rule.compete(
        replace(rule.state, thresholds=thresholds), fitness, descriptors
    )
    cells = np.asarray(state.grid.cells(descriptors, None))
    expected = references.annealed_grid(fitness, cells, thresholds, 25, rate)
    np.testing.assert_array_equal(scores, expected[0])
    np.testing.assert_allclose(notes["improvement"][25:], expected[2], atol=1e-6)
    if rate < 1:
        np.testing.assert_allclose(state.thresholds, expected[1], atol=1e-5)


@given(seeds)
def test_the_annealed_field_follows_the_definition_and_leaves_survival_to_dns(seed):
    settings = {"rate": 0.2, "width": 0.8, "nearest": 4, "emptiness": 0.3}
    rule, both = started("annealed_dns", lowest=0, **settings), population(seed)
    heights = np.random.default_rng(seed).random(40, "f4")
    scores, state, notes = rule.compete(replace(rule.state, heights=heights), *both)
    improvement, after = references.annealed_field(*both, heights, 25, *settings.values())
    np.testing.assert_allclose(scores, references.dominated_novelty(*both, 3, "older"), rtol=1e-5)
    np.testing.assert_allclose(notes["improvement"][25:], improvement, atol=1e-4)
    np.testing.assert_allclose(state.heights, after, atol=1e-4)


def generations(operator, rule, batch_size, count):
    """Each state, with the next offspring and their improvements."""
    loop = nichekit.Loop(TASK, rule, operator, population_size=25, batch_size=batch_size)
    step, breed = jax.jit(loop.step), jax.jit(loop.breed)

    @jax.jit
    def judged(state, genotypes):
        pool = kit.join(state.population, kit.admit(genotypes, TASK.evaluate(KEY, genotypes)))
        return jax.tree.map(
            lambda x: x[25:], kit.contest(rule, state.competition, KEY, pool, 25, 0)[1].notes
        )

    state = step(jax.jit(loop.init)(KEY))
    for _ in range(count):
        brood = breed(state)
        notes, state = judged(state, brood.genotypes), step(state)
        yield jax.device_get((brood, notes, state.reproduction))


@pytest.mark.parametrize(("rate", "parents"), [(0.01, "half"), (1.0, "accepted")])
@pytest.mark.slow
def test_each_stream_is_a_textbook_cma_es_on_the_improvements(rate, parents):
    operator, rule = (
        reproduction.cma(2.0, 10, parents),
        competition.annealed_grid(rate, centroids="regular"),
    )
    for brood, notes, after in generations(operator, rule, 20, 4):
        for stream, rows in enumerate((slice(10), slice(10, 20))):
            old, new = (
                jax.tree.map(lambda x, s=stream: np.float64(x[s]), each.gaussians)
                for each in (brood.state, after)
            )
            order = np.lexsort((-notes["improvement"][rows], ~notes["new"][rows]))
            chosen = brood.genotypes[rows][
                order[: 5 if parents == "half" else notes["accepted"][rows].sum()]
            ]
            paths = old.sigma_path, old.covariance_path
            expected = (
                references.cma_step(old.mean, old.sigma, old.covariance, paths, old.age, chosen)
                if len(chosen)
                else (*old[:3], paths)
            )
            for ours, theirs in zip(
                (*new[:3], (new.sigma_path, new.covariance_path)), expected, strict=True
            ):
                np.testing.assert_allclose(ours, theirs, atol=1e-4)


@pytest.mark.slow
def test_cma_mega_branches_along_the_gradients_and_steps_to_the_better_half():
    rule = competition.annealed_grid(1.0, centroids="regular")
    for brood, notes, after in generations(reproduction.cma_gradients(3.0), rule, 9, 3):
        point, gaussian = brood.genotypes[0], jax.tree.map(lambda x: x[0], brood.state.gaussians)
        slopes = np.where(np.abs(point) <= 5.12, 1, -5.12 / (point**2 + 1e-30))
        gradients = np.array(
            [2.048 - point, slopes * (np.arange(6) < 3), slopes * (np.arange(6) >= 3)]
        )
        gradients /= np.linalg.norm(gradients, axis=1, keepdims=True)
        mixes = gaussian.mean + gaussian.sigma * brood.state.noise[0] @ gaussian.factor.T
        np.testing.assert_allclose(brood.genotypes[1:], point + mixes @ gradients, atol=1e-4)
        best = brood.genotypes[1:][np.lexsort((-notes["improvement"][1:], ~notes["new"][1:]))[:4]]
        np.testing.assert_allclose(
            after.points[0], np.average(best, 0, np.log(4.5 / np.arange(1, 5))), atol=1e-4
        )


def test_a_stream_with_nothing_to_rank_restarts_and_a_ragged_batch_works():
    flat = nichekit.function_task(lambda x: (0.0, x[:2]), 3)
    options = {"generations": 4, "population_size": 8, "batch_size": 11, "metrics": []}
    assert (
        nichekit.run(flat, "ga", reproduction.cma(stream_size=5), **options).metrics["restarts"][-1]
        == 2 * 3
    )


# In the published table too, CMA-ME stays a little below iso+line.
@pytest.mark.parametrize(
    ("config", "factor"),
    [
        ("cma_me", 0.8),
        *((name, 1) for name in ("cma_mae", "cma_mega", "cma_maega", "dns_cma")),
    ],
)
@pytest.mark.slow
def test_each_config_holds_its_place_beside_iso_line_on_a_small_benchmark(config, factor):
    def score(name):
        bindings = [
            "sphere_benchmark.dimensions=20",
            "best_ever.cells=400",
            "annealed_grid.rate=0.1" * name.startswith("cma_mae"),
        ]
        sizes = {
            "population_size": 400,
            "batch_size": 36,
            "generations": 400,
            "metrics": ["best_ever"],
        }
        return nichekit.run("sphere_benchmark", name, bindings=bindings, **sizes).metrics[
            "best_ever_qd_score"
        ][-1]

    assert score(config) > factor * score("map_elites")


def test_a_short_last_stream_learns_too():
    sizes = {"population_size": 16, "batch_size": 29, "generations": 3, "metrics": []}
    streams = nichekit.run(TASK, "ga", reproduction.cma(0.1, 4), **sizes).state.reproduction
    assert streams.noise.shape[:2] == (6, 5) and (streams.gaussians.sigma != np.float32(0.1)).all()


def test_best_ever_is_the_best_that_each_cell_has_seen():
    metric = metrics.best_ever(25, "regular")
    empty = kit.admit(jnp.zeros((1, 2)), (jnp.zeros(1), jnp.zeros((1, 2))))
    state, update = (
        metric.init(KEY, replace(context(fitness_offset=9), population=empty)),
        jax.jit(metric.update),
    )
    batches = [population(seed) for seed in range(6)]
    for fitness, descriptors in batches:
        state = update(state, None, kit.admit(descriptors, (fitness, descriptors)))
    fitness, descriptors = map(np.concatenate, zip(*batches, strict=True))
    elites = references.map_elites(fitness, descriptors, state.grid.centroids) > -np.inf
    assert sorted(state.genotypes[state.fitness > -np.inf].tolist()) == sorted(
        descriptors[elites].tolist()
    )
    assert metric.measure(state, None) == pytest.approx(
        {"best_ever_qd_score": (fitness[elites] + 9).sum(), "best_ever_coverage": elites.sum() / 25}
    )


@pytest.mark.parametrize("size", [2, 3])
@given(seed=seeds)
def test_fronts_and_hypervolumes_follow_the_definitions(size, seed):
    random = np.random.default_rng(seed)
    heights, cells, alive = (
        np.float32(random.integers(6, size=(30, size))),
        random.integers(4, size=30),
        random.random(30) < 0.8,
    )
    assert np.flatnonzero(undominated(heights, cells, alive)).tolist() == references.fronts(
        heights, cells, alive
    )
    assert hypervolume(heights, cells) == sum(
        references.hypervolume(heights[cells == cell]) for cell in range(4)
    )


@pytest.mark.slow
def test_a_front_that_is_too_long_loses_its_most_crowded():
    rule, along = competition.mome(1, "regular"), jnp.array([0, 0.1, 0.11, 0.5, 1])
    extras = {"objectives": jnp.stack([along, -along], 1)}
    scores = rule.compete(rule.init(KEY, context(3, 2)), KEY, along, jnp.zeros((5, 2)), extras)[0]
    assert np.isfinite(scores).tolist() == [True, False, False, True, True]
    with pytest.raises(nichekit.UserError, match="objectives"):
        nichekit.run("arm", "mome")
