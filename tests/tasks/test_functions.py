import jax
import jax.numpy as jnp
import numpy as np
import pytest

from nichekit_tasks import bbob
from nichekit_tasks.functions import FUNCTIONS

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
