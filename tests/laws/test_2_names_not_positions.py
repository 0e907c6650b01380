"""Whatever has names is matched by them, never by its position."""

import collections
import dataclasses
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas
import pytest

import nichekit
import numbered
import ordinary
from nichekit_plugins.reproduction import gaussian

SMALL = dict(population_size=8, batch_size=4, metrics=[])
KNOWN = {
    "momentum": np.float32([0.5, 0.25]),
    "lr": np.float32([3, 4]),
    "w": np.eye(2, 11, dtype="f"),
}


def shuffled(random, named):
    return {name: named[name] for name in random.permutation(list(named)).tolist()}


def as_tuple(named):
    return collections.namedtuple("Descriptor", named)(**named)


def sources(random):
    """`KNOWN` in each form that a warm start takes, with its parts in a random order."""
    flat = {n: KNOWN[n] for n in ("momentum", "lr")} | {
        f"w_{i}": KNOWN["w"][:, i] for i in range(11)
    }
    for number, prefix in enumerate(("gene/", "")):
        frame = pandas.DataFrame(
            shuffled(random, {"fitness": [9, 9]} | {prefix + n: x for n, x in flat.items()})
        )
        frame.to_csv(f"known{number}.csv")
        yield from (frame, f"known{number}.csv")
    np.savez("known.npz", **shuffled(random, KNOWN))
    yield from ("known.npz", shuffled(random, KNOWN))
    yield [shuffled(random, {name: x[row] for name, x in KNOWN.items()}) for row in range(2)]


@pytest.mark.cases("seed", [0], range(5))
def test_genes_find_their_places_in_any_order(seed):
    random = np.random.default_rng(seed)
    optimizer = nichekit.Optimizer(
        jax.tree.map(np.zeros_like, KNOWN), "ga", population_size=2, metrics=[]
    )
    task = nichekit.function_task(
        lambda genes: (genes["lr"], genes["w"]), lambda key: {n: 0 * x[0] for n, x in KNOWN.items()}
    )
    for number, source in enumerate(sources(random)):
        optimizer.tell([number] * 2, [0, 0], genotypes=source)
        np.testing.assert_equal(optimizer.result.population.genotypes, KNOWN)
        if number < 2:
            nichekit.run(task, "ga", initial=source, generations=0, out=f"run{number}", **SMALL)
            np.testing.assert_equal(nichekit.load(f"run{number}").population.genotypes, KNOWN)
    Path("typo.csv").write_text(Path("known0.csv").read_text().replace("gene/lr", "gene/rate"))
    with pytest.raises(nichekit.UserError, match="gene/lr"):
        optimizer.tell([0, 0], [0, 0], genotypes="typo.csv")


@pytest.mark.parametrize("way", numbered.WAYS_IN)
@pytest.mark.slow
def test_descriptors_and_extras_find_their_places_in_any_order(way):
    def evaluate(number):
        random = np.random.default_rng(number)
        named = {"mass": number, "drag": -number, "cost": 0.5}
        named = shuffled(random, named) if number else named
        descriptor = ordinary.pick(random, [dict, pandas.Series, as_tuple])(named)
        return 0.0, descriptor, shuffled(random, {"a": number, "b": -1.0 * number})

    for result in numbered.search(way, evaluate, 8):
        living = numbered.survivors(result)
        assert [living[n].descriptor.tolist() for n in range(8)] == [[n, -n, 0.5] for n in range(8)]
        assert result.nearest({"drag": -3, "cost": 0, "mass": 3}).row == living[3].row
        assert [living[n].extras for n in range(8)] == [{"a": n, "b": -n} for n in range(8)]


def test_the_columns_of_a_frame_of_descriptors_are_matched_by_name():
    def evaluate(genes):
        table = pandas.DataFrame(
            {"x": genes[:, 0], "y": genes[:, 1]}, index=range(9, 9 + len(genes))
        )
        calls.append(0)
        return table.x, table[["x", "y"] if len(calls) == 1 else ["y", "x"]], table[["y"]]

    calls = []
    task = nichekit.host_task(evaluate, 2, workers=0, batched=True)
    results = [nichekit.run(task, "ga", generations=1, **SMALL)]
    optimizer, calls = nichekit.Optimizer(np.arange(8.0).reshape(4, 2), "ga", **SMALL), []
    for _ in range(2):
        fitness, descriptors, extras = evaluate(optimizer.ask())
        optimizer.tell(fitness, descriptors, extras=extras)
    for own in (result.population for result in (*results, optimizer.result)):
        np.testing.assert_array_equal(own.descriptors, own.genotypes)
        np.testing.assert_array_equal(own.extras["y"], own.genotypes[:, 1])
    with pytest.raises(nichekit.UserError, match="different orders"):
        optimizer.tell(fitness[::-1], descriptors, genotypes=np.eye(4, 2))
    before = optimizer.result.population.descriptors
    optimizer.replace_descriptors({"y": before[:, 1], "x": before[:, 0]})
    np.testing.assert_array_equal(optimizer.result.population.descriptors, before)
    with pytest.raises(nichekit.UserError, match=r"were \['x', 'y'\]"):
        optimizer.tell(fitness, descriptors.rename(columns={"y": "z"}), genotypes=np.eye(4, 2))


def test_bounds_go_by_name_or_say_that_they_do_not(caplog):
    first = {"length": np.full(4, 8.0), "flange": np.full(4, 0.01)}

    def offspring(bounds):
        optimizer = nichekit.Optimizer(first, "ga", gaussian(9.0, bounds=bounds), metrics=[])
        return [trial.genotype for trial in optimizer.propose(8)][4:]

    for genes in offspring({"length": (4, 12), "flange": (0.002, 0.02)}):
        assert 4 <= genes["length"] <= 12 and 0.002 <= genes["flange"] <= 0.02
    assert "sorted" not in caplog.text
    offspring(([4, 0.002], [12, 0.02]))
    assert "sorted names: flange, length" in caplog.text


def test_each_function_gets_its_own_logged_calls():
    calls, crashes = [], [OSError("a crash")]

    def constant(value):
        return nichekit.host_task(lambda genes: (calls.append(value) or value, genes), 2, workers=0)

    def crash(row):
        if row["generation"] == 1 and crashes:
            raise crashes.pop()

    def evaluate(key, genotypes):
        first, second = one.evaluate(key, genotypes), other.evaluate(key, genotypes)
        return first._replace(fitness=first.fitness + second.fitness)

    one, other = constant(1.0), constant(100.0)
    task = dataclasses.replace(one, evaluate=evaluate)
    options = dict(generations=2, log_every=1, out="run", resume=True, observers=[crash], **SMALL)
    with pytest.raises(nichekit.UserError, match="a crash"):
        nichekit.run(task, "ga", **options)
    assert set(nichekit.run(task, "ga", **options).population.fitness) == {101}
    assert (calls.count(1), calls.count(100)) == (12, 12 + 1)  # the second needs a probe


@pytest.mark.parametrize("names", [("hidden", "head"), ("b", "a"), ("layer_2", "layer_10")])
def test_dcrl_aims_through_the_layer_that_computes_first(names):
    from flax import linen as nn

    from nichekit_plugins.policy_gradients import dcrl_me
    from nichekit_tasks import episode_task

    class Policy(nn.Module):
        @nn.compact
        def __call__(self, x):
            hidden = nn.relu(nn.Dense(16, name=names[0])(nn.LayerNorm(name="Norm")(x)))
            return nn.Dense(2, name=names[1])(hidden)

    state = {"obs": jnp.ones(5), "reward": 0.0, "done": False}
    task = episode_task(
        lambda key: state, lambda s, a: s, (0, 1), policy=Policy(), steps=2, engine="xla"
    )
    loop = nichekit.Loop(task, lambda f, d: f, dcrl_me(capacity=8), population_size=4, batch_size=4)
    learned = jax.eval_shape(loop.init, jax.random.key(0)).reproduction.learned
    assert learned.learner.actor.steering.shape == (2, 16)


def test_a_first_frame_names_the_genes_and_a_named_tuple_names_a_result():
    first = pandas.DataFrame({"lr": [0.5, 0.25], "depth": [50.0, 60]})
    optimizer = nichekit.Optimizer(first, "ga", **SMALL)
    optimizer.tell([0, 0], [0, 0], genotypes=first[["depth", "lr"]])
    outcome = collections.namedtuple("Outcome", "descriptor fitness")
    task = nichekit.host_task(lambda genes: outcome(genes[1], genes[0]), first, workers=0)
    result = nichekit.run(task, "ga", initial=first[["depth", "lr"]], generations=0, **SMALL)
    for found in (optimizer.result, result):
        np.testing.assert_array_equal(found.population.genotypes, first)
    assert result.population.fitness.tolist() == [0.5, 0.25]


FRAME = pandas.DataFrame({"lr": [0.25, 0.5], "depth": [50.0, 60.0]})


def test_a_frames_genes_keep_their_names_in_whatever_comes_of_it(caplog):
    optimizer, turned = nichekit.Optimizer(FRAME, "ga", **SMALL), FRAME[["depth", "lr"]]
    optimizer.tell([1, 2], [0, 1], genotypes=turned)
    optimizer.save("saved.npz")
    with pytest.raises(nichekit.UserError, match=r"columns = \['lr', 'depth'\]"):
        nichekit.Optimizer(turned, "ga", **SMALL).restore("saved.npz")
    task = nichekit.host_task(lambda genes: (0, genes), turned, workers=0)
    for source in (optimizer.result, optimizer.result.save("run"), "run", nichekit.load("run")):
        result = nichekit.run(task, "ga", initial=source, generations=0, **SMALL)
        np.testing.assert_array_equal(result.population.genotypes, turned)
    assert not caplog.records
    optimizer.tell([1, 2], [0, 1], genotypes=turned.add_prefix("params_"))
    assert "are not named as the genes" in caplog.text


def test_rows_in_another_order_than_their_genotypes_are_refused():
    optimizer = nichekit.Optimizer(FRAME, "ga", **SMALL)
    with pytest.raises(nichekit.UserError, match="different orders"):
        optimizer.tell(FRAME.lr[::-1], FRAME.depth[::-1], genotypes=FRAME)


def test_labelled_bounds_and_corrections_go_by_the_descriptors_names():
    low, high = pandas.Series({"drag": 0, "mass": 0}), pandas.Series({"drag": 1, "mass": 100})

    def judge(genes):
        return 0, {"mass": genes[1], "drag": genes[0]}

    task = nichekit.host_task(judge, FRAME, bounds=(low, high), workers=0)
    result = nichekit.run(task, "ga", generations=0, corrected_samples=1, out="run", **SMALL)
    optimizer = nichekit.Optimizer(FRAME, "ga", bounds=(low, high), **SMALL)
    optimizer.tell([0, 0], judge(optimizer.ask(2).T)[1])
    corrections = result.corrected, nichekit.load("run").corrected
    for found in (
        result,
        optimizer.result,
        *corrections,
        nichekit.load(result.corrected.save("c")),
    ):
        np.testing.assert_array_equal(found.population.descriptors, FRAME)
        assert found.nearest({"mass": 50, "drag": 0.25}).row == 0
        assert found.nearest({"mass": 50, "drag": 0.5}).row == 1  # by shares of the bounds
    with pytest.raises(nichekit.UserError, match="different orders"):
        nichekit.Optimizer(FRAME, bounds=(low, high[::-1]))


def test_names_that_cannot_be_used_are_not_dropped_in_silence(caplog):
    optimizer = nichekit.Optimizer(np.eye(2), "ga", **SMALL)
    one, other = optimizer.propose(2)
    optimizer.tell(0, [0, 0], extras={"counted": pandas.Series({"a": 3, "b": 1})}, trials=one)
    optimizer.tell([0], [[0, 0]], extras={"column": pandas.Series({"a": 3})}, trials=[other])
    assert [record.getMessage()[:19] for record in caplog.records] == ["The extra 'counted'"]
    with pytest.raises(nichekit.UserError, match="have no names"):
        optimizer.result.nearest({"mass": 0, "drag": 0})


def test_another_task_reevaluates_by_the_names_of_genes_and_descriptors():
    def task(columns):
        def judge(genes):
            named = dict(zip(columns, genes, strict=True))
            return named["lr"], named

        return nichekit.host_task(judge, FRAME[columns], workers=0)

    result = nichekit.run(task(["lr", "depth"]), "ga", generations=0, **SMALL)
    again = result.reevaluate(1, task(["depth", "lr"]))
    np.testing.assert_array_equal(again.population.fitness, FRAME.lr)
    for row, named in enumerate(FRAME.to_dict("records")):
        assert again.nearest(named).row == row


def test_columns_that_may_be_other_than_they_are_taken_for_draw_a_warning(caplog):
    optimizer = nichekit.Optimizer({"lr": np.ones(2), "depth": np.ones(2)}, "ga", **SMALL)
    optimizer.tell([0, 0], [0, 1], genotypes=np.eye(2))
    assert "They are taken as ['depth', 'lr']" in caplog.text
    for start in (nichekit.Optimizer, lambda frame: nichekit.host_task(print, frame)):
        caplog.clear()
        start(FRAME.assign(objective=1.0, measures_0=2.0))
        assert "as a gene, even ['objective', 'measures_0']" in caplog.text


def test_a_table_of_other_columns_is_refused_by_their_names():
    task = nichekit.host_task(print, {"lr": np.ones(2), "depth": np.ones(2)}, workers=0)
    trials = FRAME.add_prefix("params_").assign(number=[0, 1])
    with pytest.raises(nichekit.UserError, match=r"'number'\]\. Name one for each gene: \['depth'"):
        nichekit.run(task, initial=trials)
    with pytest.raises(nichekit.UserError, match=r"initial\['state'\]` must hold real"):
        nichekit.run(task, initial=trials.assign(state="done"))


def test_a_spare_column_is_not_dropped_in_silence(caplog):
    optimizer = nichekit.Optimizer({"lr": np.ones(2), "depth": np.ones(2)}, "ga", **SMALL)
    optimizer.tell([0, 0], [0, 1], genotypes=FRAME.assign(dropout=0.3, fitness=1))
    assert "The columns ['dropout'] of `genotypes` are no genes" in caplog.text
    with pytest.raises(nichekit.UserError, match="`genotypes` is one text"):
        nichekit.Optimizer(nichekit.Objects(["a"]), "ga", nichekit.host_operator(str.upper)).tell(
            0, [0, 0], genotypes="a prompt"
        )


@pytest.mark.parametrize(
    ("bounds", "low", "high", "warns"),
    [
        ([(-5, 5), (-5, 6)], [-5, -5], [5, 6], False),
        ([(0, 1), (2, 10)], [0, 1], [2, 10], True),
        (([0, 1], [2, 10]), [0, 1], [2, 10], False),
        ([(0, 0), (1, 2)], [0, 0], [1, 2], False),
    ],
)
def test_two_pairs_of_bounds_are_read_the_way_that_makes_sense(bounds, low, high, warns, caplog):
    np.testing.assert_array_equal(gaussian(bounds=bounds).limits(np.zeros((1, 2))), [low, high])
    assert bool(caplog.records) == warns


def test_an_operators_settings_go_by_the_labels_of_a_series():
    low, high = pandas.Series({"lr": 0, "depth": 2}), pandas.Series({"depth": 9, "lr": 1})
    operator = gaussian(pandas.Series({"lr": 0.1, "depth": 1}), bounds=(low, high))
    limits = operator.limits({"lr": np.ones(1), "depth": np.ones(1)})
    assert limits == (low.to_dict(), high.to_dict())
    with pytest.raises(nichekit.UserError, match="a frame's columns, give a list"):
        operator.limits(FRAME.to_numpy())


def test_names_that_cannot_be_taken_are_refused_with_a_form_that_works():
    named = nichekit.function_task(
        lambda x: (x[0], x, {"objectives": {"a": x[0], "b": x[1]}}), 2, bounds=(0, 1)
    )
    with pytest.raises(nichekit.UserError, match="and not a dict"):
        nichekit.run(named, "mome", generations=0, **SMALL)
    with pytest.raises(nichekit.UserError, match="configs in `each`"):
        nichekit.sweep("sphere", vary={"run.metrics": [["@vendi()"], []]}, out="study")
