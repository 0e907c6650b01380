"""DNS that remembers neighbours gives the scores of DNS that does not, to the bit."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings

import nichekit
import nichekit_tasks
import references
from nichekit import kit
from nichekit_plugins import competition, encoders, reproduction, sampling
from nichekit_plugins.geometry import dispatch, neighbour_cache
from nichekit_plugins.geometry.compiled import pairs, search, threads
from populations import as_on_a_gpu, context, population, seeds

SIZE, BATCH = 90, 12


@pytest.fixture(autouse=True, scope="module")
def remembered_at_any_size():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(neighbour_cache, "_LEAST_POPULATION", 1)
        patch.setattr(neighbour_cache, "_LEAST_BATCHES_IN_FEW", 1)
        yield


@functools.cache
def compiled(ties, dimensions, distance="euclidean"):
    rule = competition.dns(3, ties, distance)

    def generation(state, fitness, points):
        scores, state = rule.compete(state, None, fitness, points)
        slots, alive = kit.survivors(scores, SIZE)
        return scores, rule.keep(state, slots), slots, alive

    state = rule.init(None, context(SIZE, BATCH, dimensions))
    assert state.cached_neighbours and dispatch._works(
        "update", state.cached_neighbours.points.dtype
    )
    return state, jax.jit(generation), as_on_a_gpu(generation)


def tampered(random, fitness, points):
    """What may happen to survivors between two generations, unknown to the competition."""
    some = random.random(SIZE) < random.choice([0.02, 0.2, 1])
    match random.integers(12):
        case 0:
            fitness[some] += random.normal(size=some.sum())
        case 1:
            points[some, -1] += 0.1
        case 2:
            fitness[some] = -np.inf
        case 3:
            order = random.permutation(SIZE)
            return fitness[order], points[order]
        case 4:
            points[some, 0] = random.choice([np.nan, np.inf])
    return fitness, points


@pytest.mark.parametrize(
    ("ties", "dimensions", "distance"),
    [
        ("older", 2, "euclidean"),
        ("strict", 10, "euclidean"),
        ("inclusive", 3, "euclidean"),
        ("older", 45, "euclidean"),
        ("inclusive", 64, "cosine"),
    ],
)
@settings(max_examples=15)
@given(seed=seeds)
@pytest.mark.slow
def test_scores_are_the_plain_functions_whatever_befalls_the_survivors(
    ties, dimensions, distance, seed
):
    (state, generation, _), random = (
        compiled(ties, dimensions, distance),
        np.random.default_rng(seed),
    )
    stock = population(seed, SIZE + 30 * BATCH, dimensions)
    fitness, points = (x[:SIZE] for x in stock)
    for start in range(SIZE, len(stock[0]), BATCH):
        both = [
            np.concatenate([a, b[start : start + BATCH]])
            for a, b in zip((fitness, points), stock, strict=True)
        ]
        scores, state, slots, alive = generation(state, *both)
        np.testing.assert_array_equal(
            scores, competition.dominated_novelty(*both, 3, ties, distance)
        )
        fitness, points = tampered(random, np.where(alive, both[0][slots], -np.inf), both[1][slots])


def test_a_memory_of_zeros_or_from_another_device_is_a_good_one():
    state, generation, plain = compiled("older", 2)
    random = np.random.default_rng(0)
    fitness, points = np.float32(random.normal(size=102)), np.float32(random.random((102, 2)))
    fitness[0] = points[0] = 0
    state = jax.tree.map(jnp.zeros_like, state)
    for step in (generation, plain, generation, generation, plain, generation):
        scores, state, slots, _ = step(state, fitness, points)
        expected = references.dominated_novelty(fitness, points, 3, "older")
        np.testing.assert_allclose(scores, expected, rtol=3e-6)
        fitness = np.r_[fitness[slots], np.float32(random.normal(size=BATCH))]
        points = np.r_[points[slots], np.float32(random.random((BATCH, 2)))]


def test_few_but_the_offspring_are_searched_for_and_threads_change_nothing(monkeypatch):
    asked, meet, memories = [], pairs.measure_pairs, []
    monkeypatch.setattr(
        pairs, "measure_pairs", lambda *given: (asked.append(len(given[4])), meet(*given))
    )
    for count in (3, 1):
        monkeypatch.setattr(threads, "count", lambda work, count=count: count)
        random, (state, generation, _) = np.random.default_rng(0), compiled("strict", 10)
        fitness, points = random.normal(size=102), random.integers(3, size=(102, 10))
        for _ in range(40):
            _, state, slots, _ = generation(state, np.float32(fitness), np.float32(points))
            fitness = np.r_[fitness[slots], random.normal(size=BATCH)]
            points = np.r_[points[slots], random.integers(3, size=(BATCH, 10))]
        memories.append(state.cached_neighbours.squared)
    np.testing.assert_array_equal(*memories)
    assert BATCH <= np.mean(asked[-30:]) < 1.5 * BATCH


@pytest.mark.parametrize("size", [32, 45, 300])
def test_a_distance_has_the_same_bits_on_a_surface_and_off_it(size, monkeypatch):
    random = np.random.default_rng(0)
    points = np.float32(np.sin(random.normal(size=(5000, 3)) @ random.normal(size=(3, size)) / 2))
    fitness, found = np.float32(random.normal(size=5000)), []
    assert search.plan(points, fitness > -np.inf, 5000)[0]
    found.append(search.nearest_fitter(fitness, points, k=3, ties="older").squared)
    monkeypatch.setattr(search, "plan", lambda *_: (None, True))
    np.testing.assert_array_equal(
        *found, search.nearest_fitter(fitness, points, k=3, ties="older")[0]
    )


def watched():
    """DNS that logs how many of its scores have differed from the plain function's."""
    rule = competition.dns()

    def compete(state, key, fitness, descriptors):
        scores, own = rule.compete(state[0], key, fitness, descriptors)
        plain = competition.dominated_novelty(fitness, descriptors, ties="older")
        return scores, (own, state[1] + (scores != plain).sum())

    return nichekit.Competition(
        compete=compete,
        init=lambda key, context: (rule.init(key, context), 0),
        keep=lambda state, slots: (rule.keep(state[0], slots), state[1]),
        report=lambda state, _: {
            "wrong": state[1],
            "filled": state[0].cached_neighbours.filled * 1,
        },
    )


@pytest.mark.parametrize("case", ["encoder", "reevaluate", "probation"])
@pytest.mark.slow
def test_it_holds_in_a_loop_whose_survivors_change_and_are_replaced_by_hand(case):
    def evaluate(key, genes):
        found = nichekit_tasks.arm(noise=0.05).evaluate(key, genes)
        return found._replace(extras={"observations": genes})

    more = {
        "encoder": {"encoder": encoders.pca(size=3)},
        "reevaluate": {"reevaluate": True},
        "probation": {"sampling": sampling.probation()},
    }[case]
    task = dataclasses.replace(nichekit_tasks.arm(noise=0.05), evaluate=evaluate)
    sizes = {"population_size": SIZE, "batch_size": 16}
    loop = nichekit.Loop(task, watched(), reproduction.gaussian(0.1), **sizes, **more)
    advance = jax.jit(lambda state: jax.lax.fori_loop(0, 35, lambda _, s: loop.step(s), state))
    first, other = (advance(loop.init(jax.random.key(seed))) for seed in (0, 1))
    row = loop.measure(advance(dataclasses.replace(first, population=other.population)))
    assert (row["wrong"], row["filled"], row["population_size"]) == (0, 1, SIZE)


@pytest.mark.slow
def test_a_resumed_run_is_the_run_that_remembers_nothing(tmp_path, monkeypatch):
    sizes = {"population_size": SIZE, "batch_size": BATCH, "metrics": []}
    nichekit.run("arm", "dns", generations=20, out=tmp_path / "a", **sizes)
    resumed = nichekit.run("arm", "dns", generations=40, out=tmp_path / "a", resume=True, **sizes)
    monkeypatch.setattr(neighbour_cache, "empty", lambda *_: None)
    plain = nichekit.run("arm", "dns", generations=40, **sizes)
    np.testing.assert_array_equal(resumed.population.scores, plain.population.scores)


@pytest.mark.slow
def test_64_bit_mode_keeps_its_digits():
    random = np.random.default_rng(0)
    fitness, points = 1e9 + random.normal(size=102), 1e6 + random.random((102, 40))
    with jax.enable_x64():
        state, generation, _ = compiled.__wrapped__("older", 40)
        slots = (first := generation(state, fitness, points))[2]
        fitness, points = (
            np.r_[fitness[slots], fitness[:12] + 1],
            np.r_[points[slots], points[:12] + 0.1],
        )
        scores = np.asarray(generation(first[1], fitness, points)[0])
    np.testing.assert_allclose(
        scores, references.dominated_novelty(fitness, points, 3, "older"), 1e-12
    )
