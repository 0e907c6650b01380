import math
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import nichekit
from commands import ROOT
from nichekit import files
from nichekit_plugins import competition
from nichekit_plugins.reproduction import cma, cma_gradients, gaussian, mix

FIRST = np.random.default_rng(0).uniform(size=(8, 4))


def optimizer(rule="dns", operator=None, **more):
    settings = {"population_size": 16, "metrics": []} | more
    return nichekit.Optimizer(FIRST, rule, operator or gaussian(0.2), **settings)


def tell(search, trials):
    genes = np.array([trial.genotype for trial in trials])
    return search.tell(-np.abs(genes).sum(1), genes[:, :2], trials=trials)


def test_any_number_are_out_come_back_in_any_order_and_learn_their_outcome():
    search = optimizer("ga", gaussian(0), population_size=4)
    first = search.propose(8)
    np.testing.assert_array_equal([t.genotype for t in first], FIRST.astype("f4"))
    tell(search, first[:3])
    out = first[3:] + search.propose(20)
    assert [t.id for t in search.pending] == list(range(3, 28)) and search.available == math.inf
    for trial in out[5:]:
        np.testing.assert_array_equal(trial.genotype, first[trial.parents[0]].genotype)
    search.tell([9, 8, 7, 6, None], np.zeros((5, 2)), trials=out[4::-1])  # the parents die
    assert [t.survived for t in out[:6]] == [False, True, True, True, True, None]
    assert [t.score for t in out[:5]] == [-math.inf, 6, 7, 8, 9]
    copies = pickle.loads(pickle.dumps(out[:4:-1]))
    row = search.tell(100 + np.arange(20), np.zeros((20, 2)), trials=copies)
    assert (
        [t.survived for t in copies]
        == [t.survived for t in out[:4:-1]]
        == [False] * 16 + [True] * 4
    )
    own = search.result.population
    assert own.ids.tolist() == [11, 10, 9, 8] and not search.pending
    assert own.parents[:, 0].tolist() == [t.parents[0] for t in copies[16:]]
    assert (row["generation"], row["evaluations"], row["invalid_evaluations"]) == (2, 28, 1)


def test_proposals_are_always_new_even_before_anybody_lives():
    search = optimizer(competition.map_elites(shape=(2, 3)), bounds=(0, 1))
    trials = [trial for count in (5, 1, 30) for trial in search.propose(count)]
    search.tell(None, None, trials=trials[0])  # which shows no shapes
    trials += search.propose(9)
    tell(search, trials[1:4])
    trials += [search.propose(1)[0] for _ in range(30)]
    assert len({trial.genotype.tobytes() for trial in trials}) == len(trials)
    assert search.result.metrics["invalid_evaluations"].tolist() == [1, 1]


def test_a_mistake_about_trials_is_named_and_loses_nothing():
    search = optimizer()
    one, two = search.propose(2)
    search.tell(1.0, [0, 0], trials=one.id)
    for trials, message in [
        ([two, one], "Trial 0 has been told already"),
        ([two, two], "Trial 1 is listed twice"),
        ([two, 99], "Trial 99 was never proposed"),
        ([two], r"`fitness` must have shape \(1,\)"),
        (None, "Say which `trials`"),
        (["a", "b"], "must list trials"),
    ]:
        with pytest.raises(nichekit.UserError, match=message):
            search.tell([1, 2], np.zeros((2, 2)), trials=trials)
    assert one.survived and search.pending == [two] and tell(search, [two])["evaluations"] == 2


@pytest.mark.slow
def test_cma_hands_out_its_batch_in_pieces_and_learns_as_from_the_whole():
    whole, pieces = (optimizer("ga", cma(stream_size=8), population_size=1) for _ in range(2))
    for search in (whole, pieces):
        tell(search, search.propose(8))
    tell(whole, whole.propose(8))
    out = pieces.propose(3) + pieces.propose(4)
    with pytest.raises(
        nichekit.UserError, match=r"'cma' learns from each whole batch of 8.*1 more, not 2"
    ):
        pieces.propose(2)
    tell(pieces, out[:3:-1])
    out = out[:4] + pieces.propose(pieces.available)
    pieces.save("half")
    (pieces := optimizer("ga", cma(stream_size=8), population_size=1)).restore("half")
    assert pieces.available == 0 and [t.id for t in pieces.pending] == [t.id for t in out]
    for trial in out[::-1]:
        tell(pieces, [trial])
    learned = (files.flatten(each.result.state.reproduction) for each in (whole, pieces))
    np.testing.assert_equal(*learned)
    assert pieces.available == 8 and whole.result.state.reproduction.gaussians.age == 1


def test_a_mix_keeps_its_shares_one_trial_at_a_time():
    operators = [nichekit.host_operator(lambda genes, n=n: 0 * genes + n) for n in (2, 3)]
    search = optimizer("ga", mix(operators, shares=[3, 1]))
    tell(search, search.propose(8))
    assert [search.propose(1)[0].genotype[0] for _ in range(16)] == ([2] * 6 + [3] * 2) * 2


def test_a_restored_optimizer_has_its_trials_and_goes_on_to_the_bit():
    def go_on(search):
        for _ in range(4):
            tell(search, (search.pending + search.propose(5))[::2])
        return files.flatten(search.result.state)

    (whole := optimizer()).propose(11)
    whole.save("untold")
    go_on(whole)
    whole.save("told")
    expected = go_on(whole)
    (search := optimizer()).restore("told")
    np.testing.assert_equal(go_on(search), expected)
    search.restore("untold")
    go_on(search)
    np.testing.assert_equal(go_on(search), expected)


def test_notes_reach_each_trial():
    search = optimizer(competition.annealed_grid(1, shape=(1,)), bounds=(0, 1))
    for fitness, trial in zip([5, 7, 6], trials := search.propose(3), strict=True):
        search.tell(fitness, 0.5, trials=trial)
    assert [(t.notes["improvement"], t.notes["new"]) for t in trials] == [
        (5, True),
        (2, False),
        (-1, False),
    ]


def sphere(genes):
    return jnp.r_[100 - ((genes - 1) ** 2).sum(), genes.reshape(2, -1).sum(1)]


@pytest.mark.slow
def test_cma_mega_climbs_given_jacobians_as_well_as_it_does_in_jax():
    first, rule = np.zeros((36, 40)), competition.annealed_grid(1, centroids="regular")
    sizes = {
        "population_size": 400,
        "bindings": ["projected.cells=400", "projected.centroids='regular'"],
    }
    task = nichekit.function_task(lambda g: (sphere(g)[0], sphere(g)[1:]), 40, bounds=(-20, 40))
    inside = nichekit.run(
        task, rule, cma_gradients(2.0), initial=first, batch_size=36, generations=150, **sizes
    )
    scores, both = [], jax.jit(jax.vmap(lambda genes: (sphere(genes), jax.jacrev(sphere)(genes))))
    for operator in (cma_gradients(2.0), cma(0.5)):
        search = nichekit.Optimizer(first, rule, operator, bounds=(-20, 40), **sizes)
        for _ in range(151):
            values, slopes = both(search.ask())
            row = search.tell(values[:, 0], values[:, 1:], jacobians=slopes)
        scores.append(row["qd_score"])
    assert scores[0] > 0.97 * inside.metrics["qd_score"][-1] > 1.2 * scores[1]
    with pytest.raises(nichekit.UserError, match=r"`jacobians` must have shape \(36, 3, 40\)"):
        search.tell(
            *np.split(both(search.ask())[0].T, [1])[0], values[:, 1:], jacobians=slopes[:, 1:]
        )


@pytest.mark.parametrize(("rule", "left"), [("dns", 8), ("map_elites", 2), ("cluster_elites", 2)])
@pytest.mark.slow
def test_replaced_descriptors_are_the_ones_that_compete(rule, left):
    search = optimizer(rule, bounds=(0, 1), population_size=256, bindings=[])
    tell(search, search.propose(8))
    before, late = search.result.population, search.propose(1)
    new = np.repeat([[0.1, 0.1], [0.9, 0.9]], 4, axis=0)
    with pytest.raises(nichekit.UserError, match=r"shape \(8, 2\)"):
        search.replace_descriptors(new[1:])
    assert search.replace_descriptors(new)["population_size"] == left
    own = search.result.population
    assert list(search.result.metrics["population_size"]) == [left]
    np.testing.assert_allclose(own.descriptors, new[own.ids])
    best = [half.max() for half in np.split(before.fitness, 2)]
    assert sorted(own.fitness[np.argsort(-own.scores)[:2]]) == sorted(best)
    assert tell(search, late)["generation"] == 1


def test_format_3_optimizers_are_restored_with_their_trials():
    (search := optimizer("dns", cma())).restore(ROOT / "tests/format-3/optimizer.npz")
    assert [trial.id for trial in search.pending] == [11, 12, 13] and search.available == 2
    trials = search.pending + search.propose(2)
    search.tell(np.arange(5), np.ones((5, 2)), extras={"note": ["new"] * 5}, trials=trials)
    assert search.result.population.extras["note"] == ["é"] * 11 + ["new"] * 5
    assert search.result.state.reproduction.gaussians.age == 1

    first, nest = nichekit.Objects(["a", ["b", 1]]), nichekit.host_operator(lambda x: [x])
    search = nichekit.Optimizer(first, "ga", nest, population_size=4, metrics=[])
    search.restore(ROOT / "tests/format-3/optimizer-objects.npz")
    assert search.result.population.genotypes == first and search.pending[0].genotype[0] in first


def test_a_trial_whose_id_has_gone_to_another_genotype_is_refused():
    search = optimizer()
    early = search.propose(8)
    search.save("saved")
    tell(search, early[:2])
    late = search.propose(1)
    search.restore("saved")
    early[7].genotype[:] = 0  # the user's own copy
    tell(search, early[6:])
    assert search.propose(1)[0].id == late[0].id
    with pytest.raises(nichekit.UserError, match="Trial 8 has another genotype"):
        tell(search, late)


@pytest.mark.parametrize("operator", [gaussian(0.5), cma()], ids=["gaussian", "cma"])
@pytest.mark.slow
def test_repaired_genotypes_are_kept_with_their_lineage_and_the_search_goes_on(operator, caplog):
    search, best = optimizer("dns", operator), []
    for _ in range(15):
        x = search.ask().clip(0.25, 1)
        best.append(search.tell(-x.sum(1), x[:, :2], repaired=x)["max_fitness"])
    trial, corner = search.propose(1)[0], np.full(4, 0.125)
    with pytest.raises(nichekit.UserError, match="must hold the 1 that are told, not 8"):
        search.tell([0], [[0, 0]], trials=[trial], repaired=x)
    search.tell(-0.5, corner[:2], trials=trial, repaired=corner)
    own = search.result.population
    np.testing.assert_allclose(own.fitness, -own.genotypes.sum(1), rtol=1e-6)
    assert best[-1] > best[0] and own.ids[own.fitness.argmax()] == trial.id
    assert "repaired" not in caplog.text


def test_a_text_can_be_repaired():
    search = nichekit.Optimizer(
        nichekit.Objects(["a", "b"]), "ga", nichekit.host_operator(str.upper), metrics=[]
    )
    search.tell(1, [0], trials=search.propose(1)[0], repaired="mended")
    search.tell([2], [[0]], trials=search.propose(1), repaired=["too"])
    assert list(search.result.population.genotypes) == ["mended", "too"]


@pytest.mark.parametrize("how", ["unchanged", "in place", "trial", "as genotypes"])
def test_a_repair_that_would_be_lost_gets_a_warning(how, caplog):
    search = optimizer("ga")
    x, trials = search.ask(), search.pending
    x *= 1 + (how == "in place")
    trials[3].genotype = 2 * trials[3].genotype
    more = {"trial": {"trials": trials}, "as genotypes": {"genotypes": x / 2}}.get(how, {})
    search.tell(x[:, 0], x[:, :2], **more)
    assert ("tell them as `repaired`" in caplog.text) == (how != "unchanged")
