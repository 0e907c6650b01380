"""What goes in comes out equal, or is refused on its way in."""

import collections
import contextlib
import dataclasses
import json
import shutil
import sys
from pathlib import Path

import jax
import numpy as np
import pandas
import pytest

import nichekit
import numbered
import ordinary
from ordinary import Design

SMALL = dict(population_size=8, batch_size=4, metrics=[])
SUM = nichekit.function_task(lambda genes: (genes.sum(), genes[:2]), 4)


@pytest.mark.cases("seed", [0], range(12))
@pytest.mark.parametrize("way", numbered.WAYS_IN)
@pytest.mark.slow
def test_extras_come_back_equal_from_every_way_to_the_disk(way, seed):
    random = np.random.default_rng([seed, numbered.WAYS_IN.index(way)])
    extras = [
        {name: ordinary.extra(random) for name in ordinary.NAMES if random.random() < 0.9}
        for _ in range(16)
    ]
    for own in extras:  # these stay arrays, and so do not pass through JSON
        own |= {"info": {}, "a/b": {"0": np.array([1.5, 2], ">f4"), "c/d": 3}}
        own |= {"counts": {4: np.int8(1), 9: np.int8(2)}, "seed": 2**24 + 1}
    extras[9]["seed"], extras[14]["bad"] = 0.5, ordinary.unstorable(random)
    for result in numbered.search(way, lambda n: (n, [0.0], extras[n]), 16):
        living = numbered.survivors(result)
        assert set(living) == set(range(16)) - {14}
        assert result.metrics["invalid_evaluations"][-1] == 1
        for number, individual in living.items():
            assert extras[number].keys() <= individual.extras.keys()
            for name, back in individual.extras.items():
                given = extras[number].get(name)
                assert ordinary.is_kept(given, back), (number, name, given, back)


@pytest.mark.parametrize("way", ["here", "batched", "tell"])
@pytest.mark.slow
def test_none_beside_a_row_within_an_extra_stays_none(way):
    extra = {"gap": [None, np.arange(3)], "deep": [[np.ones(2), None]]}
    for result in numbered.search(way, lambda n: (n, [0.0], extra), 8):
        kept = numbered.survivors(result)[3].extras
        assert (kept["gap"], kept["deep"]) == ([None, [0, 1, 2]], [[[1, 1], None]])


@pytest.mark.skipif(not ordinary.HAS_TORCH, reason="PyTorch is not installed")
@pytest.mark.slow
@pytest.mark.parametrize("way", ["here", "tell"])
def test_tensors_are_taken_as_they_come_from_a_model(way):
    import torch

    def evaluate(number):
        x = torch.ones(2, requires_grad=True) * number
        return x.sum(), x, {"half": x.bfloat16(), "nested": {"x": x}}

    for result in numbered.search(way, evaluate, 8):
        living = numbered.survivors(result)
        assert [living[n].fitness for n in range(8)] == list(range(0, 16, 2))
        assert ordinary.is_kept({"half": [3, 3], "nested": {"x": [3, 3]}}, living[3].extras)


CODECS = {
    "none": {},
    "asdict": dict(encode=dataclasses.asdict, decode=lambda fields: Design(**fields)),
    "dumps": dict(encode=lambda d: json.dumps(d.part), decode=lambda t: Design(json.loads(t))),
    "part": dict(encode=lambda design: design.part, decode=Design),
}


@pytest.mark.parametrize("codec", CODECS)
@pytest.mark.slow
def test_a_genotype_comes_back_exactly_or_is_refused(codec):
    random, kept = np.random.default_rng(0), []
    for _ in range(400):
        value = ordinary.genotype(random)
        value = Design(value) if CODECS[codec] else value
        with contextlib.suppress(nichekit.UserError):
            (back,) = nichekit.Objects([value], **CODECS[codec])
            assert ordinary.is_exactly(value, back), (value, back)
            kept.append(value)
    assert 100 < len(kept) < 400
    seen = []

    def judge(value):
        seen.append(value)
        return 0.0, [0.0]

    task = nichekit.host_task(judge, nichekit.Objects(kept[:32], **CODECS[codec]), workers=0)
    sizes = dict(population_size=32, batch_size=32, generations=0, metrics=[])
    nichekit.run(task, "ga", nichekit.host_operator(lambda x: x), out="run", **sizes)
    loaded = nichekit.load("run", CODECS[codec].get("decode")).population.genotypes
    assert len(seen) == len(loaded) == 32
    assert all(map(ordinary.is_exactly, 2 * kept[:32], [*seen, *loaded]))


def test_a_graph_does_not_come_back_with_twice_its_nodes():
    def graph(edges):
        return {
            node: set(edges.get(node, ()))
            for node in {*edges, *(n for x in edges.values() for n in x)}
        }

    def edges(nodes):
        return {node: sorted(others) for node, others in nodes.items()}

    path = {0: [1], 1: [2]}
    assert nichekit.Objects([graph(path)], edges, graph) == [graph(path)]
    assert nichekit.Objects([Design({0: (3, 4)})], **CODECS["asdict"]) == [Design({0: (3, 4)})]
    with pytest.raises(nichekit.UserError, match=r"its Design .* as a dict"):
        nichekit.Objects([Design(Design(1))], **CODECS["asdict"])


def test_a_lossy_codec_is_named_and_equal_dicts_are_equal_objects(caplog):
    assert nichekit.Objects([0.123], lambda x: round(x, 1), float) == [0.1]
    assert "0.123 comes back" in caplog.text
    assert nichekit.Objects([{"a": 1, "b": 2}]) == nichekit.Objects([{"b": 2, "a": 1}])
    assert nichekit.Objects([collections.Counter("aa")]) == [{"a": 2}]


@pytest.mark.slow
def test_a_genotypes_structure_survives_loading():
    def init(key):
        x = jax.random.normal(key, (2,))
        return {"mlp/~/w": x, "n": {"0": x, "1": x}, "l": [x, (x,)], "i": {3: x}, "e": {}}

    def evaluate(genes):
        return genes["mlp/~/w"].sum(), genes["l"][1][0], {"stats": ordinary.Stats(*genes["i"][3])}

    task = nichekit.function_task(evaluate, init, bounds=(-3, 3), fitness_offset=9)
    options = SMALL | dict(metrics=["nearest_neighbour", "best_ever"], corrected_samples=2)
    bindings = ["best_ever.cells=4", "best_ever.centroids='regular'"]
    fresh = nichekit.run(task, "ga", generations=1, out="run", bindings=bindings, **options)
    loaded = nichekit.load("run")
    for part in (
        lambda r: r.population,
        lambda r: r.corrected.population,
        lambda r: r.state.metrics[1],
    ):
        jax.tree.map(np.testing.assert_array_equal, part(fresh).genotypes, part(loaded).genotypes)
    assert loaded.best.extras["stats"].mean == fresh.best.extras["stats"].mean
    assert loaded.state.metrics[1]["fitness"] is loaded.state.metrics[1].fitness


@pytest.mark.parametrize("extras", [{"a/b": 1, "a": {"b": 2}}, {"a\0": 1}, {0: 1, "a": 2}])
def test_names_that_a_file_would_confuse_are_refused_at_once(extras):
    task = nichekit.host_task(lambda genes: (0.0, genes, extras), 2, workers=0)
    with pytest.raises(
        nichekit.UserError, match=r"saved as|cannot hold the name|must all be texts"
    ):
        nichekit.run(task, "ga", generations=0, **SMALL)


def test_a_simulator_may_reuse_its_array():
    buffer = np.zeros(2, np.float32)

    def evaluate(number):
        buffer[:] = number
        return 0.0, buffer, {"state": buffer}

    for number, individual in numbered.survivors(numbered.search("here", evaluate, 8)[0]).items():
        assert individual.descriptor[0] == individual.extras["state"][0] == number


def test_values_that_32_bits_cannot_hold_are_named(caplog):
    optimizer = nichekit.Optimizer(np.random.default_rng(0).random((8, 2)), "ga", **SMALL)
    for trial in optimizer.propose(8):
        optimizer.tell(1e9 + trial.genotype[0], trial.genotype, extras={"p": 1e-60}, trials=trial)
    assert "`fitness` became equal in 32 bits" in caplog.text and "'p' held 1e-60" in caplog.text
    (trial,) = optimizer.propose(1)
    with pytest.raises(nichekit.UserError, match="fitness"):
        optimizer.tell(pandas.Series(["0.5"]), [[0, 0]], trials=[trial])


def test_a_saved_optimizer_with_any_bit_changed_is_refused_or_the_same():
    first = np.random.default_rng(0).random((600, 8), "float32")
    optimizer = nichekit.Optimizer(first)
    optimizer.save("whole.npz")
    whole, random = Path("whole.npz").read_bytes(), np.random.default_rng(0)
    headers = [at + 8 for at in range(len(whole)) if whole.startswith(b"\x93NUMPY", at)]
    directory = range(whole.index(b"PK\x01\x02"), len(whole))
    for place in [*headers, *directory, *random.integers(len(whole), size=50)]:
        damaged = bytearray(whole)
        damaged[place] ^= 2 if place in headers else 1 << random.integers(8)
        Path("damaged.npz").write_bytes(damaged)
        with contextlib.suppress(nichekit.UserError):
            optimizer.restore("damaged.npz")
            np.testing.assert_array_equal(optimizer.ask(), first)


def test_a_changed_letter_in_the_log_of_calls_is_not_believed():
    crashes, calls = [OSError("a crash")], []

    def crash(row):
        if row["generation"] == 1 and crashes:
            raise crashes.pop()

    task = nichekit.host_task(lambda genes: (calls.append(0) or 1.0, genes), 2, workers=0)
    options = dict(out="run", resume=True, observers=[crash], log_every=1, generations=2, **SMALL)
    with pytest.raises(nichekit.UserError):
        nichekit.run(task, "ga", **options)
    log = Path("run/checkpoint/calls.jsonl")
    log.write_text("8EA=".join(log.read_text().rsplit("8D8=", 1)))  # the end of 1.0 in base64
    assert nichekit.run(task, "ga", **options).best.fitness == 1 and len(calls) == 12 + 1


def test_a_changed_metrics_file_is_not_believed(caplog):
    true = nichekit.run(SUM, "ga", generations=4, log_every=1, out="run", **SMALL).metrics
    whole = Path("run/metrics.csv").read_text()
    lines = whole.splitlines(True)
    for text in ("".join(lines[:3]), "".join(lines[:2] + lines[3:]), whole.replace(",2.", ",7.")):
        caplog.clear()
        Path("run/metrics.csv").write_text(text)
        np.testing.assert_equal(nichekit.load("run").metrics, true)
        assert "cut or changed" in caplog.text
    shutil.rmtree("run/checkpoint")
    Path("run/metrics.csv").write_text("".join(lines[:3]))
    with pytest.raises(nichekit.UserError, match="does not end at generation 4"):
        nichekit.load("run")


def test_a_stopped_run_says_so_and_warm_starts_from_its_newest_generation():
    def stop(row):
        if row["generation"] == 10:
            raise KeyboardInterrupt

    options = dict(log_every=1, observers=[stop], **SMALL)
    with pytest.raises(KeyboardInterrupt) as stopped:
        nichekit.run(SUM, "ga", "gaussian", generations=99, **options)
    assert json.loads((stopped.value.folder / "run.json").read_text())["status"] == "interrupted"
    nichekit.run(SUM, "ga", "gaussian", generations=2, out="run", **options)
    with pytest.raises(KeyboardInterrupt):
        nichekit.run(SUM, "ga", "gaussian", generations=99, out="run", resume=True, **options)
    warm = nichekit.run(SUM, "ga", generations=0, initial="run", **SMALL)
    np.testing.assert_array_equal(
        warm.population.genotypes, nichekit.load("run").population.genotypes
    )


@pytest.mark.parametrize(
    ("text", "count", "is_doubtful"),
    [
        ("0,1,2,3\n3,1,2,0\n0,1,2,3\n2,0,1,3\n", 4, True),
        ("0,1,2,3\n1,0,0,1\n1,1,0,1\n", 2, True),
        ("0,1,2,3\n0.5,0,0,1\n0,1,2,3\n", 2, False),
    ],
)
def test_a_first_row_that_may_be_a_header_is_named(text, count, is_doubtful, caplog):
    Path("first.csv").write_text(text)
    result = nichekit.run(SUM, "ga", initial="first.csv", generations=0, **SMALL)
    assert (len(result.population.fitness), "header" in caplog.text) == (count, is_doubtful)


def test_a_mistake_in_a_file_of_objects_is_found_in_its_line():
    Path("prompts.jsonl").write_text('"fine"\n\n' * 20 + "not quoted\n")
    task = nichekit.host_task(lambda text: (1.0, [0.0]), nichekit.Objects(["a"]), workers=0)
    with pytest.raises(nichekit.UserError, match="line 41"):
        nichekit.run(task, "ga", nichekit.host_operator(str.upper), initial="prompts.jsonl")


def test_a_restored_optimizer_has_its_history():
    first, second = (nichekit.Optimizer(np.eye(4), "ga", **SMALL) for _ in range(2))
    for _ in range(11):
        first.tell((genes := first.ask()).sum(1), genes[:, :2])
    first.save("saved.npz")
    second.restore("saved.npz")
    assert [sample.generation for sample in second.result.history] == [0, 10]
    np.testing.assert_equal(second.result.history, first.result.history)


def test_whole_numbers_that_a_frame_makes_floats_are_named(caplog):
    frame = pandas.DataFrame({"lr": [0.1, 0.2], "depth": [2, 3]})
    nichekit.Optimizer(frame.astype(float))
    assert not caplog.records
    nichekit.Optimizer(frame)
    nichekit.host_task(lambda genes: (0, genes), frame)
    assert caplog.text.count("The columns ['depth']") == 2


def test_a_module_that_hides_the_one_in_a_runs_folder_is_named(tmp_path, monkeypatch, caplog):
    Path("source").mkdir()
    Path("source/scale_of_mine.py").write_text("SCALE = 1\n")
    Path("source/mine.py").write_text(
        "import nichekit, scale_of_mine as s\n"
        "def mine(): return nichekit.function_task(lambda g: (s.SCALE * g.sum(), g), 2)\n"
        "@nichekit.hookimpl\ndef nichekit_tasks(): return {'mine': mine}\n"
    )
    nichekit.run("source/mine.py", "ga", generations=0, out="old", **SMALL)
    monkeypatch.syspath_prepend(tmp_path)
    Path("scale_of_mine.py").write_bytes(b"SCALE = 1\r\n")
    nichekit.load("old")
    assert not caplog.records
    Path("scale_of_mine.py").write_text("SCALE = 100\n")
    nichekit.load("old")
    del sys.modules["scale_of_mine"]
    assert "which differs from the scale_of_mine.py beside it" in caplog.text
