import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import nichekit
from nichekit_plugins.reproduction import crossover, gaussian, iso_line, mix, noise, polynomial
from populations import individuals

KEY, COUNT = jax.random.key(0), 20_000


def offspring(operator, genotypes, scores=None):
    scores = np.float32(np.zeros(len(genotypes)) if scores is None else scores)
    parents = individuals(scores, np.zeros((len(scores), 1)), genotypes)
    return np.asarray(jax.jit(operator, static_argnums=2)(KEY, parents, COUNT))


def test_iso_line_adds_round_noise_and_noise_along_the_line():
    children = offspring(iso_line(0.01, 0.1), np.float32([[0, 0, 0], [1, 1, 0]]))
    steps = children - np.round(children.mean(1, keepdims=True) * 1.5) * [1, 1, 0]
    line = 0.1**2 / 2  # half the time both parents are the same one
    expected = 0.01**2 * np.eye(3) + line * np.outer([1, 1, 0], [1, 1, 0])
    np.testing.assert_allclose(np.cov(steps.T), expected, rtol=0.05, atol=2e-5)


def test_gaussian_mutation_has_its_sigma():
    children = offspring(gaussian(0.3), np.full((1, 2), 5, np.float32))
    np.testing.assert_allclose([children.mean(), children.std()], [5, 0.3], rtol=0.02)


def test_polynomial_mutation_has_its_rate_and_its_tails():
    children = offspring(polynomial(20, 0.25, bounds=(-2, 2)), np.zeros((1, 4), np.float32))
    assert (children != 0).mean() == pytest.approx(0.25, abs=0.01)
    assert np.abs(children[children != 0]).mean() == pytest.approx(4 / 22, rel=0.03)
    assert abs(children.mean()) < 0.002


def test_crossover_takes_each_gene_from_one_parent():
    children = offspring(crossover(0.5, 0), np.float32([[0] * 8, [1] * 8]))
    assert set(children.ravel()) == {0, 1}
    assert (children.std(1) > 0).mean() == pytest.approx(0.5, abs=0.02)


@pytest.mark.parametrize("factory", [iso_line, gaussian, polynomial, crossover])
def test_bounds_hold(factory):
    children = offspring(factory(bounds=(0, 1)), np.float32([[0, 1], [1, 0]]))
    assert (children.min(), children.max()) == (0, 1)


@pytest.mark.parametrize(
    ("parents", "scores", "shares"),
    [
        ("uniform", [3, 1, 2, 4], [1 / 4] * 4),
        ("above_median", [3, 1, 2, np.inf], [1 / 2, 0, 0, 1 / 2]),
        ("above_median", [1, 1, 1, 1], [1 / 4] * 4),
        ("tournament", [3, 1, 2, 4], [5 / 16, 1 / 16, 3 / 16, 7 / 16]),
    ],
)
def test_parents_are_drawn_from_the_living_by_their_rule(parents, scores, shares):
    genotypes = np.arange(6, dtype=np.float32)[:, None]
    children = offspring(gaussian(0, parents=parents), genotypes, [*scores, -np.inf, -np.inf])
    counts = np.bincount(children.ravel().astype(int), minlength=6)
    np.testing.assert_allclose(counts / COUNT, [*shares, 0, 0], rtol=0.08)


def test_integers_stay_exact_and_never_wrap_round():
    large = offspring(gaussian(0.3), np.int32([[2**30 + 1]])) - (2**30 + 1)
    assert large.dtype == np.int32 and {-1, 0, 1} <= set(large.ravel()) <= set(range(-2, 3))
    edges = offspring(gaussian(3), np.uint8([[0, 255]]))
    assert edges[:, 0].max() < 20 and edges[:, 1].min() > 235


def test_booleans_flip():
    children = offspring(gaussian(0.25), np.array([[True, False]]))
    assert children.dtype == bool
    np.testing.assert_allclose(children.mean(0), [0.9, 0.1], atol=0.01)


@pytest.mark.slow
def test_step_sizes_and_bounds_may_differ_by_gene_and_be_one_sided():
    children = offspring(
        gaussian([0.1, 5.0, 5.0], ([-9, 0, None], [9, None, 1])), np.zeros((1, 3), "f4")
    )
    assert children[:, 0].std() == pytest.approx(0.1, rel=0.03)
    assert (children[:, 1].min(), children[:, 2].max()) == (0, 1) and min(
        children[:, 1].max(), -children[:, 2].min()
    ) > 15
    np.testing.assert_array_equal(
        offspring(gaussian(99, [(0, 1), (2, 3), (4, 5)]), np.int32([[0, 2, 4]])).max(0), [1, 3, 5]
    )
    parents = dataclasses.replace(
        individuals(np.zeros(1), np.zeros((1, 1))),
        genotypes={"b": jnp.zeros((1, 2)), "a": jnp.zeros(1)},
    )
    children = gaussian({"a": 0, "b": [0, 1]})(KEY, parents, 9)
    assert not children["a"].any() and children["b"].any(0).tolist() == [False, True]
    for make, message in (
        (lambda: gaussian([1, 2]), "2 values, and a genotype has 3"),
        (lambda: gaussian(1, ([0, 2], [1, 1])), "low below high"),
        (lambda: gaussian([1, -1]), "sigma must be"),
    ):
        with pytest.raises(nichekit.UserError, match=message):
            make()(KEY, parents, 9)


def constant(value):
    return lambda key, population, count: (
        jnp.full((count, 1), value) + jax.random.uniform(key, (count, 1)) * 0.1
    )


LINE = nichekit.function_task(lambda x: (x[0], x), 1)


def test_a_mix_keeps_its_shares():
    loop = nichekit.Loop(
        LINE,
        lambda f, d: f,
        mix([constant(5.0), constant(9.0)], [3, 1]),
        population_size=8,
        batch_size=8,
    )
    assert (
        loop.ask(jax.jit(loop.step)(loop.init(KEY))).astype(int).ravel().tolist()
        == [5] * 6 + [9] * 2
    )


def test_a_bandit_follows_the_rate_of_survival():
    def better(key, population, count):
        return jnp.full((count, 1), population.fitness.max() + 1)

    sizes = {"population_size": 100, "batch_size": 100, "log_every": 1, "metrics": []}
    shares = nichekit.run(
        LINE, "ga", mix([constant(-9.0), better], bandit=True), generations=80, **sizes
    ).metrics["share_0"]
    rates, expected = np.array([0.5, 0.5]), []
    for _ in range(80):
        expected.append(0.05 + 0.9 * rates[0] / rates.sum())
        rates += ([0, 1] - rates) / 20
    np.testing.assert_allclose(shares[1:], expected, atol=0.006)


@pytest.mark.parametrize("shape", [(256, 101), (5, 7, 300)])
@pytest.mark.parametrize("kind", ["threefry2x32", "rbg"])
def test_the_fused_noise_is_jaxs_own(shape, kind):
    keys = jax.random.split(jax.random.key(7, impl=kind), 3)
    ours, theirs = (functools.partial(f, shape=shape) for f in (noise.normal, jax.random.normal))
    np.testing.assert_array_equal(jax.jit(ours)(keys[0]), theirs(keys[0]))
    np.testing.assert_array_equal(jax.vmap(ours)(keys), jax.vmap(theirs)(keys))
