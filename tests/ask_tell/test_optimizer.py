import functools

import jax.numpy as jnp
import numpy as np
import pytest

import nichekit
from commands import ROOT
from nichekit import files
from nichekit_plugins.reproduction import gaussian, mix

FIRST = np.random.default_rng(0).uniform(size=(8, 4))


def optimizer(initial=FIRST):
    return nichekit.Optimizer(initial, "dns", gaussian(0.5), population_size=16)


@pytest.mark.parametrize("initial", [FIRST, FIRST.tolist(), (9 * FIRST).astype(int), FIRST > 0.9])
@pytest.mark.slow
def test_floats_lists_integers_and_booleans_improve_and_keep_their_type(initial):
    search, best = optimizer(initial), []
    for _ in range(25):
        genotypes = search.ask()
        assert type(genotypes) is np.ndarray and genotypes.dtype == np.asarray(initial).dtype
        best.append(search.tell(genotypes.sum(1).tolist(), genotypes[:, :2])["max_fitness"])
    assert best[-1] > best[0]
    population = search.result.population
    np.testing.assert_allclose(
        population.fitness, population.genotypes.sum(1), rtol=1e-5, atol=1e-6
    )


def test_float64_is_rounded_before_it_is_handed_out():
    np.testing.assert_array_equal(optimizer().ask(), FIRST.astype(np.float32))


@pytest.mark.slow
def test_ask_and_tell_must_alternate_and_a_mistake_loses_nothing():
    search = optimizer({"genes": FIRST})
    with pytest.raises(nichekit.UserError, match="before ask"):
        search.tell(FIRST[:, 0], FIRST)
    search.ask()
    assert search.tell([None, np.nan, 1e300, *range(5)], FIRST)["invalid_evaluations"] == 3
    with pytest.raises(nichekit.UserError, match="told already"):
        search.tell(FIRST[:, 0], FIRST)
    asked = search.ask()["genes"]
    mistakes = [
        (FIRST[:5, 0], FIRST, r"`fitness` must have shape \(8,\), but has shape \(5,\)"),
        (
            FIRST[:, 0],
            FIRST[:, :3],
            r"`descriptors` must have shape \(8, 4\), but has shape \(8, 3\)",
        ),
        (FIRST[:, 0], [[1], [1, 2]], "`descriptors` must hold numbers"),
        (["a"] * 8, FIRST, "`fitness` must hold real numbers"),
    ]
    for fitness, descriptors, message in mistakes:
        with pytest.raises(nichekit.UserError, match=message):
            search.tell(fitness, descriptors)
    np.testing.assert_array_equal(search.ask()["genes"], asked)
    assert search.tell(FIRST[:, 0], FIRST)["population_size"] == 13


@pytest.mark.parametrize(
    ("initial", "message"), [(5, "batch"), ([], "batch"), ([[2**40]], "32 bits")]
)
def test_a_first_batch_that_cannot_be_held_is_refused(initial, message):
    with pytest.raises(nichekit.UserError, match=message):
        optimizer(initial)


def evaluated(genotypes):
    return -np.abs(genotypes).sum(1), genotypes[:, :2]


def rounds(search, count, size=None):
    return [search.tell(*evaluated(search.ask(size))) for _ in range(count)]


def test_masked_entries_bare_nones_and_bfloat16_mean_what_they_say():
    search = optimizer(FIRST[:3])
    search.ask()
    row = search.tell(np.ma.array([1e6, 1, 2], mask=[1, 0, 0]), FIRST[:3])
    assert (row["max_fitness"], row["invalid_evaluations"]) == (2, 1)
    search.ask()
    row = search.tell(jnp.array([9, 8, 3], "bfloat16"), [None, np.nan, FIRST[0]])
    assert (row["max_fitness"], row["invalid_evaluations"]) == (3, 3)


def test_a_first_batch_that_all_failed_is_varied_even_if_it_showed_no_shapes():
    search, seen = optimizer(), []
    for _ in range(3):
        seen.append(search.ask())
        search.tell([None] * 8, [None] * 8)
    assert len({batch.tobytes() for batch in seen}) == 3
    row = search.tell(*evaluated(search.ask()), extras={"cost": np.ones(8)})
    assert [row[name] for name in ("generation", "invalid_evaluations", "population_size")] == [
        3,
        24,
        8,
    ]


def test_float64_genes_stay_within_their_bounds():
    search = nichekit.Optimizer(
        np.full((8, 4), 0.3), "ga", gaussian(1.0, bounds=(0.1, 0.3)), population_size=8
    )
    for _ in range(4):
        genotypes = search.ask()
        assert genotypes.min() >= 0.1 and genotypes.max() <= 0.3
        search.tell(*evaluated(genotypes))
    assert genotypes.min() == pytest.approx(0.1) and genotypes.max() == pytest.approx(0.3)


def test_part_of_a_batch_can_be_asked_and_none_of_the_first_is_lost():
    search = optimizer()
    first, _, second = search.ask(5), rounds(search, 1, 5), search.ask(5)
    np.testing.assert_array_equal(np.vstack([first, second])[:8], FIRST.astype("f4"))
    row = rounds(search, 2, 5)[-1]
    assert (row["evaluations"], row["population_size"], row["invalid_evaluations"]) == (15, 15, 0)
    with pytest.raises(nichekit.UserError, match="count must be a whole number from 1 to 8"):
        search.ask(9)


def test_genotypes_from_elsewhere_all_compete_and_leave_a_batch_out():
    search = nichekit.Optimizer(FIRST, "ga", gaussian(0), population_size=16)
    rounds(search, 1)
    parents, asked = search.result.population, search.ask()
    others = np.random.default_rng(1).uniform(size=(21, 4))
    assert search.tell(*evaluated(others), genotypes=others)["evaluations"] == 29
    expected = np.sort(evaluated(np.vstack([FIRST, others]))[0])[-16:]
    np.testing.assert_allclose(np.sort(search.result.population.fitness), expected, rtol=1e-6)
    np.testing.assert_array_equal(search.ask(), asked)
    search.tell(np.ones(8), asked[:, :2])
    young = search.result.population.parents[-8:, 0]
    assert (young >= 0).any()
    np.testing.assert_array_equal(parents.genotypes[young[young >= 0]], asked[young >= 0])


def learner(seed=0, size=16):
    options = {"encoder": "pca", "bindings": ["pca.size=2"], "population_size": size, "seed": seed}
    return nichekit.Optimizer(FIRST, "threshold_elites_csc", "cma", **options)


def learn(search, count):
    for _ in range(count):
        genotypes = search.ask()
        search.tell(
            *evaluated(genotypes), extras={"observations": genotypes, "label": np.arange(8)}
        )


@pytest.mark.slow
def test_a_restored_optimizer_goes_on_to_the_bit_even_with_a_batch_out():
    whole = learner()
    whole.save("new")
    learn(whole, 3)
    whole.ask()
    whole.save("out")
    learn(whole, 10)
    for name, left in (("new", 13), ("out", 10)):
        (search := learner()).restore(name)
        learn(search, left)
        np.testing.assert_equal(
            files.flatten(search.result.state), files.flatten(whole.result.state)
        )
        np.testing.assert_equal(search.result.metrics, whole.result.metrics)
    assert whole.result.population.encoded.shape[1] == 2
    with pytest.raises(nichekit.UserError, match=r"give the `extras` .*observations.* as before"):
        whole.tell(*evaluated(whole.ask()))


@pytest.mark.parametrize(
    ("other", "message"),
    [
        (lambda: nichekit.Optimizer(FIRST, "dns", gaussian(0.5)), "population_size = 16, not 1024"),
        (lambda: optimizer(FIRST[:, :3]), r"initial = \[8, 4\], not \[8, 3\]"),
        (
            lambda: nichekit.Optimizer(FIRST, "ga", gaussian(0.5), population_size=16),
            "'dns', not 'ga'",
        ),
        (
            lambda: nichekit.Optimizer(FIRST, "dns", gaussian(0.1), population_size=16),
            "sigma = 0.5, not 0.1",
        ),
    ],
)
def test_restoring_into_another_optimizer_names_the_difference(other, message):
    optimizer().save("saved.npz")
    with pytest.raises(nichekit.UserError, match=message):
        other().restore("saved.npz")


def test_a_format_2_optimizer_is_restored():
    (search := optimizer()).restore(ROOT / "tests/format-2/optimizer.npz")
    assert search.tell(*evaluated(search.ask()))["generation"] == 3


class Nudge:
    def __init__(self, size):
        self.size = size

    def __call__(self, key, population, count):
        return population.genotypes[:count] + self.size


@pytest.mark.parametrize(
    "make",
    [
        lambda x: gaussian(0.1, bounds=(0, x)),
        lambda x: gaussian(0.1, bounds=(0, 1) if x == 1 else None),
        lambda x: gaussian(np.float32(x)),
        lambda x: gaussian(np.array([1, 1, 1, x])),
        lambda x: mix([gaussian(x), gaussian(0.2)]),
        lambda x: functools.partial(lambda *given, size: Nudge(size)(*given), size=x),
        Nudge,
    ],
)
def test_any_other_setting_is_refused_on_restoring(make):
    nichekit.Optimizer(FIRST, "ga", make(1)).save("saved.npz")
    nichekit.Optimizer(FIRST, "ga", make(1)).restore("saved.npz")
    with pytest.raises(nichekit.UserError, match="was saved with reproduction's"):
        nichekit.Optimizer(FIRST, "ga", make(0.2)).restore("saved.npz")
