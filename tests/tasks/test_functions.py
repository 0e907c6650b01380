import jax
import jax.numpy as jnp
import numpy as np
import pytest

from nichekit_tasks import bbob
from nichekit_tasks.bbob_functions import FUNCTIONS, WARPS

KEY = jax.random.key(0)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_each_cost_is_zero_at_the_optimum_and_positive_elsewhere(name):
    points = jax.random.uniform(KEY, (50, 6), minval=-9, maxval=9).at[0].set(0)
    costs = jax.jit(jax.vmap(FUNCTIONS[name], (0, None)))(points, jnp.linspace(0, 1, 6))
    assert costs[0] == 0 and (costs[1:] > 0).all() and np.isfinite(costs).all()


def test_instances_differ_and_keep_their_bounds():
    task = bbob(["sphere", "discus"], dimensions=6, descriptors=3)
    points = jax.random.uniform(KEY, (2000, 6), minval=-5, maxval=5)
    evaluate = jax.jit(jax.vmap(lambda key: task.variant(key).evaluate(key, points)))
    fitness, descriptors, _ = evaluate(jax.random.split(KEY, 4))
    assert (fitness > 0).all() and (fitness <= 1).all() and np.abs(descriptors).max() <= 1
    np.testing.assert_allclose(np.median(fitness, axis=1), 0.5, atol=0.15)
    assert not np.allclose(descriptors[0], descriptors[1])


def test_plateaus_sharpness_and_noise_change_the_plain_result_as_they_say():
    points = jax.random.uniform(KEY, (2000, 10), minval=-5, maxval=5)
    plain = bbob().evaluate(KEY, points)
    steep = bbob(plateaus=8, sharpness=2).evaluate(KEY, points)
    np.testing.assert_allclose(steep.fitness, np.ceil(8 * plain.fitness**2) / 8)
    noisy = (task := bbob(noise=0.05)).evaluate(KEY, points)
    costs = [np.log(1 / result.fitness - 1) for result in (noisy, plain)]
    errors = np.column_stack([costs[0] - costs[1], noisy.descriptors - plain.descriptors])
    np.testing.assert_allclose(errors.std(0), 0.05, rtol=0.1)
    assert not task.deterministic


def test_a_folded_space_doubles_back_and_a_split_one_has_gaps():
    line = jnp.linspace(-1, 1, 1001)
    folded, split = WARPS["folded"](line), WARPS["split"](line)
    assert np.diff(folded).min() < 0 and (np.diff(split) > 0.1).sum() == 4
    assert abs(folded).max() == pytest.approx(1) == abs(split).max()
