import jax
import numpy as np
import pytest

from nichekit_plugins.reproduction import crossover, gaussian, iso_line, polynomial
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
