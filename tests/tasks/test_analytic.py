import jax
import numpy as np
import pytest

from nichekit_tasks import arm, rastrigin, sphere


@pytest.mark.parametrize(
    ("factory", "cost"),
    [(sphere, lambda x: x**2), (rastrigin, lambda x: 10 + x**2 - 10 * np.cos(2 * np.pi * x))],
)
@pytest.mark.parametrize("dimensions", [2, 7, 100])
@pytest.mark.slow
def test_the_benchmarks_follow_their_definitions(factory, cost, dimensions):
    genes = np.random.default_rng(0).uniform(-6, 6, (20, dimensions))
    genes[:3] = [[2.048], [-5.12], [99]]
    task, half = factory(dimensions), dimensions // 2
    fitness, descriptors, _ = task.evaluate(jax.random.key(0), np.float32(genes))
    expected = 100 * (1 - cost(genes - 2.048).sum(1) / cost(genes[1] - 2.048).sum())
    np.testing.assert_allclose(fitness, np.maximum(expected, 0), atol=1e-3)
    np.testing.assert_allclose(fitness[:3], [100, 0, 0], atol=1e-3)
    clipped = np.where(np.abs(genes) <= 5.12, genes, 5.12 / genes)
    sums = np.column_stack([clipped[:, :half].sum(1), clipped[:, half:].sum(1)])
    np.testing.assert_allclose(descriptors, sums, atol=1e-3)
    np.testing.assert_allclose(descriptors[1], task.bounds[0], rtol=1e-5)


@pytest.mark.parametrize("make", [sphere, rastrigin, arm])
@pytest.mark.slow
def test_a_genotype_evaluates_the_same_in_any_batch(make):
    task, key = make(), jax.random.key(0)
    genotypes = task.init(key, 51)
    whole, part = task.evaluate(key, genotypes), task.evaluate(key, genotypes[20:46])
    np.testing.assert_array_equal(whole.fitness[20:46], part.fitness)
    np.testing.assert_array_equal(whole.descriptors[20:46], part.descriptors)
