"""Texts and trees as genotypes and extras, through every way in and out."""

import csv
import json
import pickle
import signal
from pathlib import Path

import numpy as np
import pytest

import nichekit
from awkward import UNTRAINED
from commands import ROOT, SMALL, assert_same_run, finish, start
from commands import nichekit as command
from nichekit.hooks.registry import Registry
from nichekit.host.call_log import CallLog
from nichekit_plugins import metrics
from spelling import Word, judge, mutate

SIZES = {"population_size": 16, "batch_size": 8, "generations": 12, "log_every": 4}
AWKWARD = ["=1+1", "<script>alert(1)</script>", 'a,"b"\r\nc', "né 😀 \ud83d\0", "", "null"]
PLUGIN = """
import os, pathlib, signal, nichekit

def record(line):
    with open("calls", "a") as calls:
        calls.write(line + "\\n")
    if str(len(pathlib.Path("calls").read_text().splitlines())) == os.environ.get("DIE"):
        os.kill(os.getpid(), signal.SIGKILL)

def judge(text):
    record("judge " + text)
    return text.count("a"), [len(text), text.count("b")], {"upper": text.upper(), "size": [1]}

def vary(text, rng):
    record(f"vary {text} {rng.integers(10**9)}")
    return text + rng.choice(list("abc"))

@nichekit.hookimpl
def nichekit_tasks():
    return {"words": lambda: nichekit.host_task(judge, nichekit.Objects(["a", "b"]), workers=0)}

@nichekit.hookimpl
def nichekit_reproductions():
    return {"longer": lambda: nichekit.host_operator(vary)}
"""


def words(first=("abc", "hello"), function=judge, **more):
    return nichekit.host_task(function, nichekit.Objects(first), **{"workers": 0} | more)


VARY = nichekit.host_operator(mutate)


@pytest.mark.parametrize("rule", sorted(Registry().names("competition")))
@pytest.mark.slow
def test_every_competition_searches_among_texts(rule, caplog):
    settings = [
        f"{name}.samples=200" for name in ("projected", "map_elites", "annealed_grid", "mome")
    ]
    more = SIZES | {
        "generations": 40,
        "bindings": [*settings, "projected.cells=16"],
        "metrics": ["projected"],
    }
    result = nichekit.run(words(bounds=(0, 1)), rule, VARY, **more)
    own = result.population
    assert [judge(text)[0] for text in own.genotypes] == own.fitness.tolist()
    assert own.extras["upper"] == [text.upper() for text in own.genotypes]
    assert result.metrics["qd_score"][-1] > result.metrics["qd_score"][0] or rule in UNTRAINED
    assert ("weights are untrained" in caplog.text) == rule.startswith("learned_")


@pytest.mark.reports
@pytest.mark.slow
def test_a_run_keeps_texts_whole_and_writes_them_as_text(browser):
    task = words(AWKWARD, lambda text: (len(text), [len(text)], {"echo": {"said": [text]}}))
    result = nichekit.run(task, "ga", VARY, out="out", **SIZES | {"generations": 0})
    result.save("saved")
    for own in (
        result,
        nichekit.load("out"),
        nichekit.load("saved"),
        pickle.loads(pickle.dumps(result)),
    ):
        assert own.population.genotypes == AWKWARD == own.to_frame()["genotype"].tolist()
        assert own.best.genotype == AWKWARD[1] and own.best.extras["echo"] == {"said": [AWKWARD[1]]}
    with open("out/population.csv", encoding="utf-8-sig", newline="") as file:
        listed = {row["id"]: row["genotype"] for row in csv.DictReader(file)}
    assert (listed["0"], listed["1"], listed["2"]) == ("'=1+1", *AWKWARD[1:3])
    page = browser(Path("out/report.html").absolute())
    assert "&lt;script&gt;alert(1)" in page and "<script" not in page
    with np.load("out/population.npz", allow_pickle=False) as stored:
        assert json.loads(bytes(stored["genotypes.json"]))["values"] == AWKWARD


@pytest.mark.slow
def test_values_of_the_users_own_go_through_their_codec_and_through_workers():
    codec = {"encode": lambda word: [word.letters], "decode": lambda value: Word(*value)}

    def run(workers, **more):
        def own(word):
            return *judge(word.letters)[:2], {
                "twice": nichekit.Objects([Word(2 * word.letters)], **codec)
            }

        task = nichekit.host_task(own, nichekit.Objects([Word("abc")], **codec), workers=workers)
        vary = nichekit.host_operator(
            lambda word, rng: Word(mutate(word.letters, rng)), workers=workers
        )
        return nichekit.run(task, "dns", vary, **SIZES | more)

    run(0, out="out", generations=5)
    resumed, whole = run(0, out="out", resume=True), run(2)
    assert list(resumed.population.genotypes) == list(whole.population.genotypes)
    assert resumed.best.extras["twice"] == Word(2 * resumed.best.genotype.letters)
    assert nichekit.load("out").best.genotype == [whole.best.genotype.letters]
    assert nichekit.load("out", codec["decode"]).best.genotype == whole.best.genotype
    for initial in ("out", whole, whole.to_frame(), list(whole.population.genotypes)):
        assert (
            run(0, initial=initial, generations=0).population.genotypes
            == whole.population.genotypes
        )


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_warm_start_reads_texts_from_files(encoding):
    from nichekit.files.objects import ObjectTable
    from nichekit.inputs import warm_start

    texts = ["né", '# "two"']
    forms = {
        "a.json": json.dumps(texts, indent=1),
        "a.jsonl": "\n".join(map(json.dumps, texts)),
        "a.txt": "\n".join(texts) + "\n\n",
    }
    for name, content in forms.items():
        Path(name).write_text(content, encoding, newline="\r\n")
        assert warm_start.read_genotypes(name, ObjectTable())["genotypes"] == texts
    Path("a.txt").write_text("né", "cp1252")
    with pytest.raises(nichekit.UserError, match="Save it as UTF-8"):
        warm_start.read_genotypes("a.txt", ObjectTable())


@pytest.mark.slow
def test_the_dead_are_forgotten_unless_a_component_keeps_them():
    task, held = words(bounds=(0, 1)), []
    result = nichekit.run(
        task,
        "ga",
        VARY,
        metrics=[metrics.best_ever(shape=(3, 3))],
        sampling="probation",
        observers=[lambda row: held.append(len(task.host.table))],
        **SIZES | {"generations": 100},
    )
    assert max(held) <= 16 + 9 + 2 + 3 < result.metrics["evaluations"][-1] / 20
    archive = result.state.metrics[0]
    seen = archive.fitness > -np.inf
    assert [judge(text)[0] for text in archive.genotypes[seen]] == archive.fitness[seen].tolist()
    checked = result.reevaluate(2)
    assert checked.population.genotypes == result.population.genotypes
    assert checked.best.extras["upper"] == result.best.genotype.upper()


@pytest.mark.slow
def test_an_extra_becomes_an_object_when_a_text_or_another_length_arrives():
    def varied(genes):
        return (
            genes[0],
            genes,
            {"why": "high" if genes[0] > 1 else None, "list": [7] * (1 + int(genes[0] > 1))},
        )

    def run(**more):
        task = nichekit.host_task(varied, np.zeros((1, 1)), workers=0)
        vary = nichekit.host_operator(lambda genes: genes + 0.6)
        return nichekit.run(task, "ga", vary, out="out", **SIZES | {"population_size": 99} | more)

    run(generations=6)
    own = run(resume=True, generations=8).population
    assert len(own.ids) == 65 and own.extras["why"] == [
        "high" if x > 1 else None for x in own.fitness
    ]
    assert (
        own.extras["list"] == [[7] * (1 + int(x > 1)) for x in own.fitness]
        and own.fitness.max() > 1
    )


@pytest.mark.slow
def test_a_kill_loses_only_the_call_in_flight():
    Path("mine.py").write_text(PLUGIN)
    line = f"mine.py longer {SMALL} --generations 5"
    command(f"run {line} --out whole")
    needed = Path("calls").read_text().splitlines()
    assert len(needed) == 2 + 2 * 5 * 8
    Path("calls").unlink()
    finish(start("-m", "nichekit", "run", *line.split(), "--out", "cut", DIE="30"), -signal.SIGKILL)
    with open("cut/checkpoint/calls.jsonl", "a") as file:
        file.write('[2, "half a li')
    command("resume cut --generations 3")
    finish(
        start("-m", "nichekit", "resume", "cut", "--generations", "5", DIE="60"), -signal.SIGKILL
    )
    command("resume cut")
    assert Path("calls").read_text().splitlines() == needed[:30] + needed[29:59] + needed[58:]
    assert_same_run("whole", "cut")
    assert not Path("cut/checkpoint/calls.jsonl").exists()
    command(f"run {line} --out again -b \"run.initial='cut'\" --generations 0")
    assert nichekit.load("again").population.genotypes == nichekit.load("cut").population.genotypes


@pytest.mark.slow
def test_an_optimizer_proposes_texts_pays_for_no_more_and_restores_them():
    def new():
        vary = nichekit.host_operator(lambda text, rng: made.append(text) or mutate(text, rng))
        return nichekit.Optimizer(
            nichekit.Objects(["abc", "hello"]), "dns", vary, population_size=12
        )

    def tell(search, trials):
        fitness, descriptors, extras = zip(
            *(judge(trial.genotype) for trial in trials), strict=True
        )
        notes = [each["upper"] if len(each["upper"]) > 5 else None for each in extras]
        return search.tell(fitness, descriptors, extras={"long": notes}, trials=trials)

    made = []
    search = new()
    assert [trial.genotype for trial in search.propose(5)][:2] == ["abc", "hello"] and len(
        made
    ) == 3
    for _ in range(60):
        tell(search, (search.pending + search.propose(3))[:3])
    assert len(made) == 183 and len(search._search.converter.table) <= 12 + 3
    search.save("saved")
    (other := new()).restore("saved")
    for each in (search, other):
        tell(each, each.pending + each.propose(4))
    own = other.result.population
    assert own.genotypes == search.result.population.genotypes and own.fitness.max() > 1
    assert own.extras["long"] == [text.upper() if len(text) > 5 else None for text in own.genotypes]
    assert all(type(text) is str for text in search.ask())
    assert search.tell([9], [[0, 0]], extras={"long": [3]}, genotypes=["mine"])["max_fitness"] == 9
    assert search.result.best.genotype == "mine"


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: nichekit.Objects("a text"), "takes a list"),
        (lambda: nichekit.Objects([("+", 1)]), "JSON has no tuple.*`encode`"),
        (lambda: nichekit.Objects([{1: 2}]), "keys are not texts"),
        (lambda: nichekit.Objects([1], encode=str), "both be functions"),
        (lambda: nichekit.Objects([1], lambda x: {x}, int), "`encode` gave no JSON"),
        (lambda: nichekit.host_operator(lambda a, b, rng: a), "parents is 1.*'b'"),
        (lambda: nichekit.Optimizer(["a", "b"]), r"nichekit.Objects\("),
        (lambda: nichekit.function_task(judge, nichekit.Objects(["a"])), "host_task"),
        (lambda: nichekit.Optimizer(nichekit.Objects(["a"])), "'iso_line'.*host_operator"),
        (lambda: nichekit.run(words(), "ga", "cma", **SIZES), "'cma'.*host_operator"),
        (lambda: nichekit.run(words(), "ga", "mix", **SIZES), "are objects.*host_operator"),
        (lambda: nichekit.run("arm", initial=nichekit.Objects(["a"])), "holds objects"),
    ],
)
def test_what_cannot_work_is_refused_with_what_to_do(attempt, message):
    with pytest.raises(nichekit.UserError, match=message):
        attempt()


def test_the_calls_of_a_format_3_run_are_read():
    (log := CallLog()).read(ROOT / "tests/format-3/calls.jsonl")
    judged, made, failed = (rows[0] for rows in log.batches.values())
    assert (judged.fitness, judged.descriptor.tolist()) == (1.5, [1, 2])
    assert judged.extras["text"] == ["é"] and judged.extras["plain"] == {"a": [1, None]}
    assert made[0].tolist() == [0.5, 2] and failed.text == "KeyError: 3"


def test_the_calls_of_a_format_4_run_are_read():
    (log := CallLog()).read(ROOT / "tests/format-4/calls.jsonl")
    (judged,) = (rows[0] for rows in log.batches.values())
    assert (judged.fitness, judged.descriptor_names) == (1.5, ("mass", "drag"))
    assert judged.extras["odd"] == [{3: "é"}] and judged.extras["stats"].mean == 2


def test_an_integer_extra_of_any_length_is_kept_whole():
    task = words(["a"], lambda text: (len(text), [0], {"n": 7 ** (8 * len(text))}))
    longer = nichekit.host_operator(lambda text: text + "a")
    own = nichekit.run(task, "ga", longer, metrics=[], **SIZES).population
    assert own.extras["n"] == [7 ** (8 * len(text)) for text in own.genotypes]
    assert own.fitness.max() > 4
