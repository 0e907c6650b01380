import jax
import numpy as np
import pytest

import nichekit
from nichekit_tasks import maze

KEY = jax.random.key(0)


def agreement(one, other):
    """The shares that agree at step 50, at the end, and in fitness."""
    gaps = np.abs(one.descriptors - other.descriptors).reshape(-1, 250, 2).max(-1)
    near = gaps[:, 50] < 1e-3, gaps[:, -1] < 1e-2, np.abs(one.fitness - other.fitness) < 1e-3
    return np.mean(near, axis=1)


def engines(**settings):
    ours, theirs = (maze(250, engine=engine, **settings) for engine in ("fused", "kheperax"))
    # Noise gives the biases a part, as they have in evolved policies.
    genotypes = jax.tree.map(
        lambda x: x + 0.1 * jax.random.normal(KEY, x.shape), ours.init(KEY, 2048)
    )
    return ours, theirs, genotypes


@pytest.mark.parametrize("settings", [{}, {"layout": "pointmaze", "hidden": (40, 4)}])
@pytest.mark.slow
def test_the_fused_engine_agrees_with_the_package(settings):
    ours, theirs, genotypes = engines(**settings)
    # The dynamics are chaotic at walls, so the comparison is in bulk.
    assert (agreement(ours.evaluate(KEY, genotypes), theirs.evaluate(KEY, genotypes)) > 0.99).all()
    assert not hasattr(jax, "tree_leaves")


@pytest.mark.slow
def test_where_the_package_disagrees_with_itself_the_fused_engine_is_hardly_further():
    ours, theirs, genotypes = engines(layout="snake", hidden=())
    expected = theirs.evaluate(KEY, genotypes)
    nudged = jax.tree.map(lambda x: np.nextafter(x, np.float32(9)), genotypes)
    floor = agreement(theirs.evaluate(KEY, nudged), expected)
    shares = agreement(ours.evaluate(KEY, genotypes), expected)
    assert shares[0] > 0.99 and (shares > floor - 0.01).all()


@pytest.mark.slow
def test_the_descriptor_is_evenly_spaced_positions_before_the_steps():
    genotypes = maze().init(KEY, 16)
    path = maze(40, steps=40).evaluate(KEY, genotypes).descriptors.reshape(16, 40, 2)
    np.testing.assert_allclose(path[:, 0], 0.15)
    for points, times in (
        (1, [39]),
        (2, [0, 39]),
        (100, np.floor(np.linspace(0, 39, 100)).astype(int)),
    ):
        descriptors = maze(points, steps=40).evaluate(KEY, genotypes).descriptors
        np.testing.assert_array_equal(descriptors, path[:, np.array(times)].reshape(16, -1))


@pytest.mark.slow
def test_a_robot_that_touches_a_wall_stays_there_and_keeps_paying():
    task = maze(250)
    straight = jax.tree.map(np.zeros_like, task.init(KEY, 1))
    straight["params"]["Dense_1"]["bias"][:] = 20
    fitness, path, _ = task.evaluate(KEY, straight)
    heights = path.reshape(250, 2)[:, 1]
    np.testing.assert_allclose(heights[:13], 0.15 + 0.025 * np.arange(13), atol=1e-6)
    assert (heights[12:] == heights[12]).all()
    assert fitness[0] == pytest.approx(-250 * 2 * 0.025**2, rel=1e-5)


def test_the_offset_covers_the_worst_fitness_of_any_episode():
    assert (maze().fitness_offset, maze(steps=1000).fitness_offset) == (0.5, pytest.approx(1.25))


@pytest.mark.slow
def test_the_package_runs_in_64_bit_mode():
    with jax.enable_x64():
        result = nichekit.run(
            maze(steps=5, engine="kheperax"),
            "ga",
            metrics=[],
            generations=1,
            population_size=4,
            batch_size=4,
        )
    assert result.population.fitness.dtype == np.float64 and len(result.population.fitness) == 4
