"""State machines that use the Optimizer and the workers in any order, beside plain models."""

import os
import signal
import tempfile
import time
from pathlib import Path

import numpy as np
import psutil
import pytest
from hypothesis import HealthCheck, settings, stateful
from hypothesis import strategies as st

import nichekit
from nichekit.host.failures import Failure
from nichekit.host.pools import Pool
from nichekit_plugins.reproduction import cma, gaussian

FIRST = np.random.default_rng(0).random((4, 2))
# Fitness grows with each id. So in the smaller population, parents die while their trials are out.
SIZES = (256, 3)
OPERATORS = {"gaussian": lambda: gaussian(0.1, bounds=(0, 1)), "cma": lambda: cma(stream_size=4)}
outcomes = st.lists(
    st.sampled_from(["sound", "sound", "failed", "fraction"]), min_size=9, max_size=9
)


class Book:
    """All that has been told. The last valid evaluations are the fittest, and so must stay."""

    def __init__(self, kept=(), told=0, out=None):
        self.kept, self.told, self.out = list(kept), told, out

    def copy(self):
        return Book(self.kept, self.told, self.out)

    def enter(self, genotypes, kinds):
        """Each evaluation's fitness is its number, so that it can be found again."""
        fitness, costs = [], []
        for genotype, kind in zip(genotypes, kinds, strict=False):
            fitness.append(None if kind == "failed" else self.told)
            costs.append(0.25 if kind == "fraction" else 1)
            self.kept += [] if kind == "failed" else [(self.told, costs[-1], *np.float32(genotype))]
            self.told += 1
        return {"fitness": fitness, "descriptors": genotypes, "extras": {"cost": costs}}


def asking_and_telling(operator, size):
    def new():
        return nichekit.Optimizer(
            FIRST, "ga", OPERATORS[operator](), population_size=size, metrics=[]
        )

    class Machine(stateful.RuleBasedStateMachine):
        def __init__(self):
            super().__init__()
            self.optimizer, self.book, self.saved = new(), Book(), []

        @stateful.rule(count=st.sampled_from([None, 1, 3]))
        def ask(self, count):
            batch, out = self.optimizer.ask(count), self.book.out
            assert len(batch) == (count or 4)
            if out is not None:
                np.testing.assert_array_equal(batch[: len(out)], out[: len(batch)])
            self.book.out = batch

        @stateful.rule(kinds=outcomes)
        def tell(self, kinds):
            if self.book.out is None:
                with pytest.raises(nichekit.UserError, match="ask"):
                    self.optimizer.tell(np.zeros(4), FIRST)
                self.ask(None)
            self.optimizer.tell(**self.book.enter(self.book.out, kinds))
            self.book.out = None

        @stateful.rule(kinds=outcomes, count=st.sampled_from([1, 4, 9]))
        def tell_unasked(self, kinds, count):
            genotypes = np.random.default_rng(self.book.told).random((count, 2))
            self.optimizer.tell(**self.book.enter(genotypes, kinds), genotypes=genotypes)

        @stateful.precondition(lambda self: self.book.out is not None and self.book.kept)
        @stateful.rule(
            part=st.sampled_from(["fitness", "descriptors", "extras"]), text=st.booleans()
        )
        def err(self, part, text):
            told = self.book.copy().enter(self.book.out, ["sound"] * 4)
            told[part] = "text" if text else {"other": [1]} if part == "extras" else np.ones((5, 3))
            with pytest.raises(nichekit.UserError, match=part):
                self.optimizer.tell(**told)

        @stateful.rule()
        def save(self):
            path = Path(tempfile.mkdtemp(dir="."), "saved.npz")
            self.optimizer.save(path)
            self.saved.append((path, self.book.copy()))

        @stateful.precondition(lambda self: self.saved)
        @stateful.rule(which=st.integers(0, 9), afresh=st.booleans())
        def restore(self, which, afresh):
            path, book = self.saved[which % len(self.saved)]
            self.optimizer = new() if afresh else self.optimizer
            self.optimizer.restore(path)
            self.book = book.copy()

        @stateful.precondition(lambda self: self.book.told)
        @stateful.invariant()
        def nothing_is_lost_or_counted_twice(self):
            result, book = self.optimizer.result, self.book
            own = result.population
            found = np.column_stack([own.fitness, own.extras["cost"], own.genotypes])
            assert found.tolist() == np.float64(book.kept[-size:]).tolist()
            assert own.ids.tolist() == own.fitness.tolist()
            assert set(own.parents.ravel()) <= {-1, *(entry[0] for entry in book.kept)}
            assert result.metrics["evaluations"][-1] == book.told
            assert result.metrics["invalid_evaluations"][-1] == book.told - len(book.kept)

    return Machine


def proposing(kind, size):
    def new():
        if kind != "texts":
            return nichekit.Optimizer(
                FIRST, "ga", OPERATORS[kind](), population_size=size, metrics=[]
            )
        vary = nichekit.host_operator(lambda text, rng: text + "ab"[rng.integers(3)])  # may fail
        return nichekit.Optimizer(
            nichekit.Objects(["abcd"]), "ga", vary, population_size=size, batch_size=4
        )

    class Machine(stateful.RuleBasedStateMachine):
        """`out` and `kept` map an id to its genotype and parents. A fitness is its trial's id."""

        def __init__(self):
            super().__init__()
            self.optimizer, self.out, self.kept, self.told, self.saved = new(), {}, {}, 0, []

        @stateful.rule(count=st.sampled_from([1, 3, 6]))
        def propose(self, count):
            if count > self.optimizer.available:
                assert kind == "cma"
                with pytest.raises(nichekit.UserError, match="whole batch"):
                    self.optimizer.propose(count)
                count = self.optimizer.available
                assert count or self.out
            for trial in self.optimizer.propose(count):
                assert trial.id == self.told + len(self.out) and {*trial.parents} <= {*self.kept}
                if kind == "texts" and trial.parents:
                    assert trial.genotype[:-1] == self.kept[trial.parents[0]][0]
                self.out[trial.id] = np.array(trial.genotype).tolist(), trial.parents

        @stateful.precondition(lambda self: self.out)
        @stateful.rule(data=st.data(), kinds=outcomes)
        def tell(self, data, kinds):
            ids = data.draw(
                st.lists(st.sampled_from(sorted(self.out)), min_size=1, max_size=9, unique=True)
            )
            trials = {trial.id: trial for trial in self.optimizer.pending}
            fitness = [None if own == "failed" else n for n, own in zip(ids, kinds, strict=False)]
            notes = ["text" if own == "fraction" else 1 for own in kinds[: len(ids)]]
            with pytest.raises(nichekit.UserError, match="twice"):
                self.optimizer.tell([0, 0], [0, 0], trials=ids[:1] * 2)
            self.optimizer.tell(fitness, fitness, extras={"note": notes}, trials=ids)
            for number, value, note in zip(ids, fitness, notes, strict=True):
                entry, self.told = self.out.pop(number), self.told + 1
                self.kept |= {} if value is None else {number: (*entry, note)}
            assert [trials[n].survived for n in ids] == [n in self.living() for n in ids]

        def living(self):
            return {number: self.kept[number] for number in sorted(self.kept)[-size:]}

        @stateful.rule()
        def save(self):
            self.optimizer.save(path := Path(tempfile.mkdtemp(dir="."), "saved.npz"))
            self.saved.append((path, dict(self.out), dict(self.kept), self.told))

        @stateful.precondition(lambda self: self.saved)
        @stateful.rule(which=st.integers(0, 9))
        def restore(self, which):
            path, out, kept, self.told = self.saved[which % len(self.saved)]
            self.optimizer.restore(path)
            self.out, self.kept = dict(out), dict(kept)

        @stateful.invariant()
        def each_trial_is_out_or_told_once(self):
            pending = {
                t.id: (np.array(t.genotype).tolist(), t.parents) for t in self.optimizer.pending
            }
            assert pending == self.out
            assert not self.told or self.optimizer.result.metrics["evaluations"][-1] == self.told
            if self.kept:
                own = self.optimizer.result.population
                parents = [tuple(int(p) for p in pair if p >= 0) for pair in own.parents]
                found = zip(
                    np.array(own.genotypes).tolist(), parents, own.extras["note"], strict=True
                )
                assert dict(zip(own.ids.tolist(), found, strict=True)) == self.living()
                assert own.ids.tolist() == own.fitness.tolist()

    return Machine


@pytest.mark.cases("examples", [5], [30])
@pytest.mark.parametrize("size", SIZES)
@pytest.mark.parametrize("kind", [*OPERATORS, "texts"])
@pytest.mark.slow
def test_trials_come_back_in_any_order(kind, size, examples):
    limits = settings(
        max_examples=examples, stateful_step_count=20, suppress_health_check=list(HealthCheck)
    )
    stateful.run_state_machine_as_test(proposing(kind, size), settings=limits)


@pytest.mark.cases("examples", [5], [60])
@pytest.mark.parametrize("size", SIZES)
@pytest.mark.parametrize("operator", OPERATORS)
@pytest.mark.slow
def test_an_optimizer_keeps_each_evaluation_once(operator, size, examples):
    limits = settings(
        max_examples=examples, stateful_step_count=25, suppress_health_check=list(HealthCheck)
    )
    stateful.run_state_machine_as_test(asking_and_telling(operator, size), settings=limits)


def troubled(register):
    held = []

    def function(number, trouble):
        with open(register, "a") as file:
            file.write(f"{number} {os.getpid()}\n")
        if trouble == "raises":
            raise KeyError(number)
        if trouble == "dies":
            os.kill(os.getpid(), signal.SIGKILL)
        if trouble == "stalls":
            time.sleep(600)
        if trouble == "bloats":
            held[:] = [b"x" * 350_000_000]
        return (n for n in ()) if trouble == "unsendable" else 2 * number

    return function


class Workers(stateful.RuleBasedStateMachine):
    KINDS = (
        ("raises", "KeyError"),
        ("dies", "died"),
        ("stalls", "timeout"),
        ("unsendable", "result"),
    )

    def __init__(self):
        super().__init__()
        self.register = Path(tempfile.mkdtemp(dir="."), "calls").absolute()
        self.register.touch()
        self.pool, self.calls, self.ended = Pool(troubled(self.register), 2, 4.0), 0, 0
        self.pool.refresh()

    def entries(self):
        return np.array(self.register.read_text().split(), int).reshape(-1, 2)

    @stateful.rule(troubles=st.lists(st.sampled_from(["", "", "bloats", *dict(KINDS)]), max_size=4))
    def batch(self, troubles):
        calls = list(enumerate(troubles, start=self.calls))
        self.pool.map(calls, (results := {}).__setitem__)
        for place, (number, trouble) in enumerate(calls):
            found = results[place]
            if kind := dict(self.KINDS).get(trouble):
                assert isinstance(found, Failure) and found.kind.startswith(kind)
            else:
                assert found == 2 * number
        self.calls += len(calls)
        self.ended += troubles.count("dies") + troubles.count("stalls")

    @stateful.precondition(lambda self: self.calls)
    @stateful.rule(how=st.sampled_from([signal.SIGKILL, signal.SIGSTOP]))
    def strike_an_idle_worker(self, how):
        for child in psutil.Process().children():
            if child.pid == self.entries()[-1, 1]:
                child.send_signal(how)
                self.ended += 1

    @stateful.rule()
    def begin_another_run(self):
        self.pool.refresh()

    @stateful.invariant()
    def each_call_is_made_once_and_no_worker_is_replaced_for_nothing(self):
        numbers, processes = self.entries().T
        assert sorted(numbers) == list(range(self.calls))
        assert len(set(processes)) <= 2 + self.ended

    def teardown(self):
        self.pool = None


@pytest.mark.cases("examples", [3], [40])
@pytest.mark.slow
def test_workers_lose_only_the_call_that_fails(examples):
    limits = settings(
        max_examples=examples, stateful_step_count=10, suppress_health_check=list(HealthCheck)
    )
    stateful.run_state_machine_as_test(Workers, settings=limits)
