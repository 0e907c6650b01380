import functools

import jax
import numpy as np
import pytest
from hypothesis import given
from scipy.spatial.distance import cdist
from tensorboardX.proto.event_pb2 import Event

import nichekit as library
import references
from commands import SMALL, nichekit, rows
from nichekit_plugins import metrics
from populations import context, individuals, population, seeds

spread = jax.jit(metrics.nearest_neighbour())


@functools.cache
def started(name, *settings):
    metric = getattr(metrics, name)(*settings)
    state = metric.init(
        jax.random.key(0), context(fitness_offset=9, hints={"fitness_range": (-9, 9)})
    )
    return state, jax.jit(functools.partial(metric.measure, state))


@pytest.mark.parametrize("centroids", ["cvt", "regular"])
@given(seed=seeds)
def test_projected_metrics_count_the_best_of_each_cell(centroids, seed):
    (state, measure), both = started("projected", 25, centroids, 2000), population(seed)
    elites = references.map_elites(*both, state.grid.centroids)
    elites = elites[elites > -np.inf]
    expected = {"qd_score": (elites + 9).sum(), "coverage": len(elites) / 25}
    assert measure(individuals(*both)) == pytest.approx(expected, rel=1e-5)


@given(seeds)
def test_the_continuous_qd_score_follows_the_definition(seed):
    (state, measure), (fitness, descriptors) = (
        started("continuous_qd_score", 30, 3),
        population(seed),
    )
    gaps = cdist(state.targets, descriptors) / np.sqrt(2)
    worth = [max((fitness + 9) / 18 - penalty * row) for row in gaps for penalty in (0, 0.5, 1)]
    expected = np.mean(worth) if references.living(fitness) else 0
    score = measure(individuals(fitness, descriptors))["continuous_qd_score"]
    assert score == pytest.approx(expected, abs=1e-5)


@given(seeds)
def test_neighbour_distance_is_the_mean_over_the_living(seed):
    both = population(seed)
    gaps = references.novelty_and_beaten(*both, 1)[0]
    expected = gaps[np.isfinite(gaps)].mean() if np.isfinite(gaps).any() else 0
    assert spread(individuals(*both))["neighbour_distance"] == pytest.approx(expected, rel=1e-5)


def test_tensorboard_gets_every_logged_row(tmp_path):
    nichekit(f"run sphere dns tensorboard {SMALL} --out run")
    (file,) = (tmp_path / "run/tensorboard").iterdir()
    data, logged = file.read_bytes(), {}
    while data:  # a record is its length, a checksum, the event and another checksum
        size = int.from_bytes(data[:8], "little")
        event, data = Event.FromString(data[12 : 12 + size]), data[16 + size :]
        for value in (v for v in event.summary.value if v.tag == "qd_score"):
            logged[event.step] = value.simple_value
    assert logged == pytest.approx({row["generation"]: row["qd_score"] for row in rows("run")})


def test_the_cells_of_a_line_are_equal():
    task = library.function_task(lambda genes: (1.0, 0.5 * genes), 1, bounds=(0, 1))
    found = library.run(
        task, "ga", metrics=[metrics.projected(100)], generations=0, batch_size=1024
    )
    assert found.metrics["coverage"].tolist() == [0.5]
