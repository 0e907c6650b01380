"""Each rule of neighbours under each distance, against SciPy."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.spatial.distance import cdist, cityblock

import nichekit
from nichekit_plugins import competition, metrics
from nichekit_plugins.competition import dominated_novelty
from populations import Started, individuals, population


def uphill(mine, theirs):
    """Not symmetric, not 0 to itself, and often negative."""
    return (theirs - mine).max() + 0.1 * mine[0] - 0.3


SCIPY = {
    "euclidean": "euclidean",
    "cosine": "cosine",
    "manhattan": "cityblock",
    "hamming": "hamming",
    uphill: uphill,
}


def apart(points, distance):
    gaps = cdist(points.astype(float), points.astype(float), SCIPY[distance])
    zero = ~points.any(1)
    return (
        np.where(zero | zero[:, None], zero != zero[:, None], gaps)
        if distance == "cosine"
        else gaps
    )


def mean_of_nearest(gaps, k):
    return np.sort(gaps)[:k].mean() if len(gaps) else np.inf


def slow_dns(fitness, gaps, k, ties):
    index, scores = np.arange(len(fitness)), np.full(len(fitness), -np.inf)
    for i in index[fitness > -np.inf]:
        tied = {"strict": False, "inclusive": index != i, "older": index < i}[ties]
        scores[i] = mean_of_nearest(
            gaps[i, (fitness > fitness[i]) | (fitness == fitness[i]) & tied], k
        )
    return scores


@pytest.mark.parametrize("ties", ["strict", "inclusive", "older"])
@pytest.mark.parametrize("distance", list(SCIPY)[1:])
@pytest.mark.slow
def test_dns_is_exact(distance, ties):
    for seed in range(25):
        fitness, points = population(seed, dimensions=3)
        points -= 0.5
        points[seed] = 0
        found = dominated_novelty(fitness, points, 3, ties, distance)
        np.testing.assert_allclose(
            found, slow_dns(fitness, apart(points, distance), 3, ties), 1e-4, 1e-6
        )


@pytest.mark.parametrize("scale", [1e-30, 1, 1e30])
def test_cosine_tells_near_copies_of_an_embedding_apart_at_any_length(scale):
    random = np.random.default_rng(0)
    points = np.float32(scale * (random.normal(size=384) + 0.01 * random.normal(size=(300, 384))))
    fitness = random.normal(size=300).astype("f4")
    expected = slow_dns(fitness, apart(points, "cosine"), 3, "strict")
    np.testing.assert_allclose(
        dominated_novelty(fitness, points, distance="cosine"), expected, 1e-4
    )


def slow_threshold(fitness, gaps, threshold):
    alive = []
    for i in range(len(fitness)):
        rival = min(alive, key=lambda j: gaps[i, j], default=None)
        if rival is not None and gaps[i, rival] <= threshold:
            others = [j for j in alive if j != rival]
            own, theirs = (mean_of_nearest(gaps[j, others], 3) for j in (i, rival))
            if not (fitness[i] > fitness[rival] and (own > theirs or not others)):
                continue
            alive.remove(rival)
        alive.append(i)
    return alive


def slow_clusters(fitness, gaps, size):
    kept = list(range(len(fitness)))
    while len(kept) > size:
        kept.remove(
            min(kept[::-1], key=lambda i: mean_of_nearest(gaps[i, [j for j in kept if j != i]], 2))
        )
    cells = gaps[:, kept].argmin(1)
    return sorted(np.where(cells == cell, fitness, -np.inf).argmax() for cell in set(cells))


@pytest.mark.parametrize("distance", ["cosine", "manhattan", uphill])
@pytest.mark.slow
def test_the_other_rules_are_exact(distance):
    random = np.random.default_rng(1)
    fitness, points = np.float32(random.normal(size=40)), np.float32(random.normal(size=(40, 4)))
    gaps = apart(points, distance)
    others = gaps[~np.eye(40, dtype=bool)].reshape(40, 39)
    reach = max(0.05, float(np.quantile(others, 0.08)))

    def scores(rule, **settings):
        return Started(rule(distance=distance, **settings), dimensions=4)(fitness, points)

    novelty = [mean_of_nearest(row, 5) for row in others]
    np.testing.assert_allclose(scores(competition.novelty_search, k=5), novelty, 1e-4, 1e-6)
    niches = np.maximum(1 - np.maximum(gaps, 0) / 2, 0).sum(1)
    shared = scores(competition.fitness_sharing, radius=2.0)
    np.testing.assert_allclose(shared, (fitness - fitness.min()) / niches, 1e-4)
    left = np.flatnonzero(scores(competition.threshold_elites, threshold=reach) > -np.inf)
    assert left.tolist() == slow_threshold(fitness, gaps, reach) and len(left) < 36
    elites = np.flatnonzero(scores(competition.cluster_elites) > -np.inf)
    assert elites.tolist() == slow_clusters(fitness, gaps, 25)
    spread = metrics.nearest_neighbour(distance)(individuals(fitness, points))
    assert spread["neighbour_distance"] == pytest.approx(others.min(1).mean(), 1e-4)


@pytest.mark.parametrize("rule", ["nslc", "nsga2", "spaced_dns", "annealed_dns"])
def test_under_cosine_a_descriptors_length_changes_no_score(rule):
    random = np.random.default_rng(2)
    fitness, points = np.float32(random.normal(size=40)), np.float32(random.normal(size=(40, 2)))
    scores = Started(getattr(competition, rule)(distance="cosine"))
    stretched = points * np.float32(2.0 ** random.integers(-5, 5, (40, 1)))
    np.testing.assert_array_equal(scores(fitness, points), scores(fitness, stretched))


@pytest.mark.slow
def test_cosine_spreads_a_search_over_directions_where_euclid_runs_outward():
    task = nichekit.function_task(lambda g: (-(g[1:] ** 2).sum(), jnp.exp(3 * g[0]) * g[1:]), 8)
    sizes = {"population_size": 64, "batch_size": 32, "generations": 150, "metrics": ["vendi"]}
    cosine, euclid = (
        nichekit.run(task, rule, "gaussian", **sizes).metrics["vendi_score"][-1]
        for rule in (competition.dns(distance="cosine"), "dns")
    )
    assert cosine > 3 * euclid


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: competition.dns(distance="cosin"), "Did you mean 'cosine'"),
        (lambda: dominated_novelty([1, 2], [[0], [1]], distance=cityblock), "with jax.numpy"),
        (lambda: competition.threshold_elites(distance="cosine"), "threshold must be set"),
        (lambda: dominated_novelty([1, 2], [[0, 1], [1, 1]], distance=jnp.subtract), "one number"),
        (
            lambda: nichekit.run(
                "arm",
                competition.dns(distance=lambda a, b: jnp.log(a - b).sum()),
                metrics=[],
                generations=0,
            ),
            "NaN scores",
        ),
    ],
)
def test_a_distance_that_cannot_work_is_named(make, message):
    with pytest.raises(nichekit.UserError, match=message):
        make()


@pytest.mark.parametrize(("width", "dimensions"), [(None, 3), (None, 60), (0.3, 2)])
def test_the_vendi_score_is_the_exponential_of_the_eigenvalues_entropy(width, dimensions):
    measure = jax.jit(metrics.vendi(width))
    for seed in range(20):
        fitness, points = population(seed, dimensions=dimensions)
        gaps = functools.partial(apart, (points := points - 0.45)[fitness > -np.inf])
        similar = (
            np.exp(-(gaps("euclidean") ** 2) / (2 * width**2)) if width else 1 - gaps("cosine")
        )
        shares = np.linalg.eigvalsh(similar / max(len(similar), 1))
        expected = np.prod(shares[shares > 0] ** -shares[shares > 0]) * bool(len(similar))
        assert measure(individuals(fitness, points))["vendi_score"] == pytest.approx(expected, 1e-3)
