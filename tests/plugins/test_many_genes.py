"""The strategies whose memory is linear in the genes, step by step beside pyribs'."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from ribs.emitters import opt

import nichekit
import nichekit_tasks
from nichekit_plugins import competition, metrics, reproduction
from nichekit_plugins.reproduction import covariance, limited_memory, openai_es

GENES, ROWS = 1000, 36
FAMILIES = {
    "separable": covariance.SEPARABLE,
    "limited": limited_memory.family(ROWS, GENES),
    "openai": openai_es.family(0.5),
}


def order_of(points):
    return np.argsort(((points - 2) ** 2 * np.geomspace(1, 100, GENES)).sum(1))


def stepped(family, own, noise, order):
    count = ROWS if family.ranks_all else ROWS // 2
    return family.adapt(own, noise[order[:count]], family.weights(count, ROWS // 2, ROWS))


@pytest.mark.parametrize("name", ["limited", "openai"])
@pytest.mark.slow
def test_on_the_same_noise_it_takes_pyribs_steps(name):
    family = FAMILIES[name]
    own, step = (
        family.start(jnp.zeros(GENES), 0.5, jnp.ones(GENES)),
        jax.jit(stepped, static_argnums=0),
    )
    if name == "limited":
        peer = opt.LMMAEvolutionStrategy(0.5, GENES, ROWS, seed=0, n_vectors=len(own.paths))
    else:
        peer = opt.OpenAIEvolutionStrategy(0.5, GENES, ROWS, seed=0, lr=0.25, epsilon=1e-12)
    peer.reset(np.zeros(GENES))
    for _ in range(40):
        points = peer.ask()
        noise = peer._solution_z if name == "limited" else peer.noise
        np.testing.assert_allclose(family.sample(own, noise), points, atol=2e-3)
        peer.tell(order := order_of(points), np.arange(ROWS), ROWS // 2)
        own = step(family, own, noise, order)


def test_the_separable_step_is_the_diagonal_of_the_full_one_at_a_higher_rate():
    random, size = np.random.default_rng(0), 200
    mean, scales, noise = (
        random.normal(size=size),
        random.uniform(1, 3, size),
        random.normal(size=(18, size)),
    )
    full, diagonal = (
        family.adapt(family.start(mean, 0.5, scales), noise, family.weights(18, 18, 36))
        for family in (covariance.FULL, covariance.SEPARABLE)
    )
    for name in ("mean", "sigma", "sigma_path", "covariance_path"):
        np.testing.assert_allclose(getattr(diagonal, name), getattr(full, name), atol=1e-5)
    change = (np.diag(full.covariance) - scales**2) * (size + 2) / 3
    np.testing.assert_allclose(diagonal.covariance - scales**2, change, atol=2e-4)


@pytest.mark.parametrize("name", FAMILIES)
def test_the_noise_of_a_point_gives_that_point(name):
    family, scales = FAMILIES[name], np.geomspace(0.1, 10, GENES)
    own, step = family.start(jnp.zeros(GENES), 0.5, scales), jax.jit(stepped, static_argnums=0)
    for seed in range(30):
        noise = np.random.default_rng(seed).normal(size=(ROWS, GENES))
        own = step(family, own, noise, order_of(np.asarray(family.sample(own, noise))))
    np.testing.assert_allclose(family.noise_of(own, family.sample(own, noise)), noise, atol=2e-3)


def test_openais_samples_are_mirrored_in_a_stream_of_any_length():
    noise = FAMILIES["openai"].draw(jax.random.key(0), (2, 5, 3))
    assert noise.shape == (2, 5, 3) and len(np.unique(abs(noise))) == 18
    np.testing.assert_array_equal(noise[:, :4:2], -noise[:, 1::2])


@pytest.mark.parametrize("name", FAMILIES)
def test_memory_is_linear_in_the_genes(name):
    def numbers(genes):
        parts = (
            nichekit_tasks.sphere(genes),
            competition.annealed_dns(),
            reproduction.cma(strategy=name),
        )
        loop = nichekit.Loop(*parts, population_size=64, batch_size=72)
        state = jax.eval_shape(lambda: loop.step(loop.init(jax.random.key(0))))
        return sum(x.size for x in jax.tree.leaves(state.reproduction)) / genes

    assert numbers(100_000) < 1.2 * numbers(10_000) < 250


@pytest.mark.parametrize(
    "rule",
    [competition.annealed_grid(centroids="regular"), competition.annealed_dns()],
    ids=["grid", "dns"],
)
@pytest.mark.slow
def test_each_beats_mutation_where_a_full_covariance_is_refused(rule):
    def score(operator):
        task, measured = nichekit_tasks.sphere_benchmark(6000), [metrics.best_ever(2500, "regular")]
        sizes = {"population_size": 100, "batch_size": 36, "generations": 150, "log_every": 150}
        result = nichekit.run(task, rule, operator, metrics=measured, **sizes)
        return result.metrics["best_ever_qd_score"][-1]

    scores = [score(reproduction.cma(0.5, strategy=name)) for name in FAMILIES]
    assert min(scores) > 1.3 * score(reproduction.gaussian(0.5))


def test_the_refusal_names_the_way_out():
    with pytest.raises(nichekit.UserError, match=r"6,000 genes.*'separable'"):
        nichekit.run("sphere", "cma_mae", bindings=["sphere.dimensions=6000"])


@pytest.mark.parametrize(
    ("settings", "descriptors", "restarts"),
    [
        ({"restart_every": 50}, 2, 4),
        ({"restart_every": "auto"}, 2, 0),
        ({"restart_every": "auto"}, 10, 2),
    ],
)
@pytest.mark.slow
def test_streams_restart_by_the_clock(settings, descriptors, restarts):
    sizes = {"population_size": 16, "batch_size": 36, "generations": 201, "metrics": []}
    result = nichekit.run(
        nichekit_tasks.sphere(100, descriptors), "ga", reproduction.cma(**settings), **sizes
    )
    assert result.metrics["restarts"][-1] == restarts


def test_a_stream_restarts_when_its_steps_have_shrunk():
    sizes = {"population_size": 16, "batch_size": 36, "generations": 100, "metrics": []}
    own = nichekit.run(
        nichekit_tasks.sphere(4), "ga", reproduction.cma(1.0, restart_below=0.2), **sizes
    )
    streams = own.state.reproduction
    assert own.metrics["restarts"][-1] > 10
    assert streams.spent[0] or jax.vmap(covariance.steps)(streams.gaussians).max() >= 0.2


@pytest.mark.parametrize("config", ["cma_mae", "openai_mae"])
@pytest.mark.slow
def test_a_first_batch_in_one_cell_still_gives_its_spread_to_the_steps(config):
    first = 0.01 * np.random.default_rng(0).normal(size=(36, 20))
    optimizer = nichekit.Optimizer(
        first,
        config,
        population_size=16,
        bounds=(-1, 1),
        fitness_offset=10,
        metrics=[],
        bindings=["annealed_grid.centroids='regular'"],
    )
    genes = optimizer.ask()
    assert optimizer.tell(-(genes**2).sum(1), 0.3 + genes[:, :2])["population_size"] == 1
    assert optimizer.ask().std(0).mean() == pytest.approx(0.01, rel=0.2)


def test_openais_strategy_stays_within_bounds_and_needs_no_restart_for_that():
    task = nichekit.function_task(lambda genes: (genes.sum(), genes[:2]), 15)
    operator = reproduction.cma(0.1, bounds=(0, 1), strategy="openai")
    sizes = {"population_size": 16, "batch_size": 36, "generations": 200, "metrics": []}
    result = nichekit.run(task, "ga", operator, **sizes)
    assert result.metrics["restarts"][-1] == 0 and 14.5 < result.best.fitness <= 15
