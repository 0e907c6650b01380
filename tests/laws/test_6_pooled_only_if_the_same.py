"""Runs are pooled only if they are known to be the same. In doubt, nichekit says so."""

import argparse
import collections
import contextlib
import dataclasses
import decimal
import enum
import fractions
import functools
import json
import re
import shutil
import sys
import types
from pathlib import Path

import jax
import numpy as np
import pandas
import pytest

import nichekit
from commands import nichekit as command

SMALL = dict(population_size=8, batch_size=4, metrics=[], generations=0)
Pair = collections.namedtuple("Pair", "a b")


@dataclasses.dataclass
class Place:
    at: object


@dataclasses.dataclass(slots=True, frozen=True)
class Base:
    at: object


@dataclasses.dataclass(slots=True, frozen=True)
class Derived(Base):
    more: int = 0


HOLDERS = [
    lambda x: Derived(x),
    lambda x: [x],
    lambda x: {"key": x},
    lambda x: {x: 0} if x.__hash__ and not isinstance(x, tuple) else [x],
    lambda x: Pair(0, x),
    lambda x: Place(x),
    lambda x: argparse.Namespace(value=x),
    lambda x: types.SimpleNamespace(value=x),
    lambda x: types.MappingProxyType({"key": x}),
    lambda x: collections.deque([x]),
    lambda x: functools.partial(print, end=x),
    lambda x: lambda: x,
    lambda x: lambda value=x: value,
]
LEAVES = [
    lambda n: n,
    lambda n: 10**40 + n,
    lambda n: f"00{n}",
    lambda n: np.array(["a", str(n)]),
    lambda n: np.arange(5000) + n * (np.arange(5000) == 2500),
    lambda n: np.zeros((5000, 2) if n else (2, 5000)),
    lambda n: pandas.DataFrame({"a": [1, n]}),
    lambda n: Pair(Place(n), Place(1 - n)),
    lambda n: {n},
    lambda n: {Derived(n)},
    lambda n: np.full(2, n).dot,
    lambda n: np.array([200, 100], ["u1", "i8"][n]),
    lambda n: decimal.Decimal(n),
    lambda n: fractions.Fraction(1, n + 2),
    lambda n: re.compile("ab"[n]),
    lambda n: list(enum.IntFlag("Mode", "A B"))[n],
    lambda n: bytearray([n]),
    lambda n: np.random.default_rng(n).bit_generator.seed_seq,
    lambda n: pandas.Timestamp(2020 + n, 1, 1),
    lambda n: slice(n),
    lambda n: [np.sin, np.cos][n],
]


def task_holding(value, kind):
    def evaluate(genes, held=None):
        return genes[0] * len([held, value]), genes

    if kind == "partial":
        return nichekit.host_task(
            functools.partial(lambda genes, held: (0.0, genes), held=value), 2, workers=0
        )
    return (
        nichekit.function_task(evaluate, 2)
        if kind == "jax"
        else nichekit.host_task(evaluate, 2, workers=0)
    )


@pytest.mark.cases("seed", [0], range(6))
@pytest.mark.slow
def test_a_change_anywhere_in_what_a_task_holds_is_seen(seed):
    from nichekit.experiments import Provenance, RunSpec

    random = np.random.default_rng(seed)
    for leaf in 2 * LEAVES:
        holders = [HOLDERS[i] for i in random.integers(len(HOLDERS), size=random.integers(3))]
        kind = random.choice(["partial", "jax", "host"])
        values = [functools.reduce(lambda x, hold: hold(x), holders, leaf(n)) for n in (0, 0, 1)]
        specs = (RunSpec.from_arguments({"task": task_holding(x, kind), **SMALL}) for x in values)
        first, same, other = (Provenance.of(spec.build()) for spec in specs)
        assert not first.differences(same) and first.differences(other), (kind, values)


@pytest.mark.parametrize("leaf", [LEAVES[3], LEAVES[7]])
@pytest.mark.slow
def test_a_sweep_adds_seeds_to_the_same_task_and_refuses_an_edited_one(leaf):
    seen = []

    def sweep(edit, seeds):
        task = task_holding(argparse.Namespace(value=leaf(edit)), "partial")
        return nichekit.sweep(
            task, each=[["ga"]], seeds=seeds, out="study", observers=[seen.append], **SMALL
        )

    sweep(0, 1)
    assert len(sweep(0, 2).to_frame()) == len(seen) == 2
    with pytest.raises(nichekit.UserError, match="other Python code or data"):
        sweep(1, 2)


RULE = """
import nichekit
def fatigue(strength=1.0): return lambda f, d: f * strength
@nichekit.hookimpl
def nichekit_competitions(): return {"fatigue": fatigue}
"""


@pytest.mark.slow
def test_a_colleague_adds_seeds_from_the_folder_alone(install, caplog):
    install("my_rules", RULE, version="0.1")
    Path("mine").mkdir()
    Path("mine/local.py").write_text("import scipy\n" + RULE.replace("fatigue", "local"))
    each, options = [["fatigue", "mine/local.py"]], dict(vary={"fatigue.strength": [2]}, **SMALL)
    nichekit.sweep("arm", each=each, seeds=1, out="mine/study", **options)
    whole = nichekit.sweep("arm", each=each, seeds=2, out="whole", **options).to_frame()
    shutil.move("mine/study", "sent")
    shutil.rmtree("mine")
    record = next(Path("sent").glob("local*/seed-0/run.json"))
    stored = json.loads(record.read_text())
    record.write_text(json.dumps(stored | {"versions": stored["versions"] | {"scipy": "0.1"}}))
    assert (
        "scipy" in stored["versions"]
        and len(command("sweep sent --seeds 2 --list").split("\n")) == 5
    )
    added = nichekit.sweep(out="sent", seeds=2).to_frame()
    pandas.testing.assert_frame_equal(*(x[["run", "max_fitness"]] for x in (added, whole)))
    assert "scipy 0.1, not" in caplog.text

    install("my_rules", RULE, version="0.2")
    assert "my_rules 0.1, not 0.2" in command("sweep --out sent --seeds 3", status=2)
    shutil.rmtree("site/my_rules.dist-info")
    run = next(Path("sent").glob("fatigue*/seed-0"))
    for line in ("sweep sent --seeds 3", f"resume '{run}' --generations 2"):
        assert "not installed here: my_rules 0.1" in command(line, status=2)
    figures = set(Path("sent/figures").iterdir())
    assert (
        "my_rules 0.1" in command("report sent") and set(Path("sent/figures").iterdir()) == figures
    )


def test_a_study_with_parts_from_python_asks_for_its_script():
    nichekit.sweep(task_holding(0, "jax"), each=[["ga"]], seeds=1, out="study", **SMALL)
    assert "run the script" in command("sweep study --seeds 2", status=2)


def test_a_value_set_in_a_module_or_an_edited_method_is_seen_and_too_much_is_unknown(monkeypatch):
    from nichekit.store.walker import describe

    def digest(weight, method):
        monkeypatch.setitem(sys.modules, "my_config", module := types.ModuleType("my_config"))
        exec(
            "import typing\nclass Config(typing.NamedTuple):\n"
            f"    rate: float = 1.0\n    def scale(self): return {method}\n",
            vars(module),
        )
        module.WEIGHT, config = weight, module.Config()
        return describe(lambda x: module.WEIGHT * config.scale()).digest

    assert digest(1, 1) == digest(1, 1) and len({digest(1, 1), digest(2, 1), digest(1, 2)}) == 3
    assert describe([Place(n) for n in range(100_500)]).digest == ""


def swept(task, seeds, **options):
    return nichekit.sweep(task, each=[["ga"]], seeds=seeds, out="study", **SMALL | options)


def test_an_edit_to_the_class_of_the_genotypes_is_seen():
    def task(factor):
        @dataclasses.dataclass
        class Beam:
            width: int

            def strength(self):
                return factor * self.width

        first = nichekit.Objects([Beam(1)], dataclasses.asdict, lambda fields: Beam(**fields))
        return nichekit.host_task(lambda beam: (beam.strength(), [0]), first, workers=0)

    operator = nichekit.host_operator(lambda beam: beam)
    swept(task(1), 1, reproduction=operator)
    swept(task(1), 1, reproduction=operator)
    with pytest.raises(nichekit.UserError, match="task with other Python code"):
        swept(task(100), 2, reproduction=operator)


def test_another_time_limit_or_precision_is_another_study():
    async def judge(genes):
        return 0, genes

    swept(nichekit.host_task(judge, 2, timeout=50), 1)
    with pytest.raises(nichekit.UserError, match="task with other Python code"):
        swept(nichekit.host_task(judge, 2, timeout=60), 2)
    with jax.enable_x64(), pytest.raises(nichekit.UserError, match="JAX_ENABLE_X64 = False"):
        swept(nichekit.host_task(judge, 2, timeout=50), 2)


def test_a_failed_run_that_found_something_is_kept_when_its_code_changes(caplog):
    def task(quota):
        def judge(genes):
            Path("calls").write_text(calls := Path("calls").read_text() + "x")
            return 1 / (len(calls) <= quota), genes

        return nichekit.host_task(judge, 2, workers=0)

    Path("calls").touch()
    with contextlib.suppress(nichekit.UserError):
        swept(task(4), 1, generations=5)
    assert len(swept(task(99), 1, generations=5).to_frame()) == 1
    assert "What it had found is in" in caplog.text
    assert len(nichekit.load("study/ga/failed-seed-0").population.fitness) == 4


class Slotted:
    __slots__ = ("__extra__", "__hidden")

    def __init__(self, extra, hidden):
        self.__extra__, self.__hidden = extra, hidden


def looked_up(value):
    names = {"__name__": "__main__"}
    exec(f"def helper(): return {value}\ndef judge(): return globals()['helper']()", names)
    return names["judge"]


@pytest.mark.parametrize(
    "holding",
    [
        lambda x: pandas.Index([0, x]),
        lambda x: pandas.Interval(0, x),
        lambda x: np.ma.masked_array(np.zeros(5000), np.arange(5000) == x, fill_value=0),
        lambda x: Slotted(x, 0),
        lambda x: Slotted(0, x),
        looked_up,
    ],
)
def test_data_in_unusual_places_is_seen(holding):
    from nichekit.store.walker import describe

    first, same, other = (describe(holding(x)).digest for x in (1, 1, 2))
    assert first == same != other


@pytest.mark.slow
def test_a_module_that_was_edited_and_not_reloaded_draws_a_warning(monkeypatch, caplog):
    monkeypatch.syspath_prepend(Path.cwd())
    (file := Path("edited_later.py")).write_text("def judge(genes):\n    return 1, genes\n")
    task = nichekit.host_task(__import__("edited_later").judge, 2, workers=1)
    try:
        nichekit.run(task, "ga", **SMALL)
        assert not caplog.records
        file.write_text(file.read_text().replace("1", "20"))
        assert nichekit.run(task, "ga", **SMALL).best.fitness == 20
        assert "edited_later has been edited since it was imported" in caplog.text
    finally:
        del sys.modules["edited_later"]
