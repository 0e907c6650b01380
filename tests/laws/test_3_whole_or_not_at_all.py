"""A public call happens whole or not at all, under threads and under Ctrl-C."""

import contextlib
import copy
import decimal
import functools
import itertools
import json
import linecache
import os
import pickle
import re
import signal
import sys
import tempfile
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import numpy as np
import pytest

import nichekit

SMALL = dict(population_size=8, batch_size=4, metrics=[])
CORE = str(Path(nichekit.__file__).parent)
CLEANING_UP = re.compile(r"^\s*(with |self._\w+.release\(|self._has_ended = True)")


def new_optimizer(kind, size):
    """Fitness will be a trial's id, so in a small population parents die while trials are out."""
    first, operator = np.random.default_rng(0).random((4, 2)), kind
    if kind == "texts":
        first = nichekit.Objects(["a", "b", "c", "d"])
        operator = nichekit.host_operator(lambda text, rng: text[-3:] + str(rng.integers(99)))
    bindings = ["cma.stream_size=4"] * (kind == "cma")
    return nichekit.Optimizer(
        first, "ga", operator, population_size=size, metrics=[], bindings=bindings
    )


def tell(optimizer, trial):
    optimizer.tell(trial.id, [0.0], trials=trial, extras={"twin": str(trial.genotype)})


def assert_each_counts_once(optimizer, count, size):
    result = optimizer.result
    own = result.population
    assert result.metrics["evaluations"][-1] == count and not optimizer.pending
    assert sorted(own.ids) == sorted(own.fitness) == list(range(count))[-size:]
    genotypes = [x if isinstance(x, str) else x.astype(float) for x in own.genotypes]
    assert list(map(str, genotypes)) == list(own.extras["twin"])


@contextlib.contextmanager
def interrupted_at(line):
    """Raises Ctrl-C's exception as nichekit comes to that many lines on this thread."""
    count = itertools.count()

    def trace(frame, event, _):
        if not frame.f_code.co_filename.startswith(CORE):
            return None
        # Python looks for signals neither in a `finally` nor as it leaves a `with`.
        text = linecache.getline(frame.f_code.co_filename, frame.f_lineno)
        if event == "line" and not CLEANING_UP.search(text) and next(count) == line:
            raise KeyboardInterrupt
        return trace

    sys.settrace(trace)
    try:
        with contextlib.suppress(KeyboardInterrupt):
            yield count
    finally:
        sys.settrace(None)


@pytest.mark.cases("stride", [7], [1])
@pytest.mark.parametrize(("kind", "size"), [("gaussian", 3), ("texts", 3), ("cma", 2048)])
def test_ctrl_c_at_any_line_leaves_each_trial_told_or_pending(kind, size, stride):
    optimizer, trials = new_optimizer(kind, size), {}

    def use():
        for trial in optimizer.propose(1):
            trials[trial.id] = trial
            tell(optimizer, trial)
        optimizer.save("saved.npz")

    for _ in range(8):
        use()
    with interrupted_at(-1) as lines:
        use()
    for line in range(0, next(lines), stride):
        with interrupted_at(line):
            use()
        for trial in optimizer.pending:
            trials[trial.id] = trial
            tell(optimizer, trial)
        assert all(trial.score == number for number, trial in trials.items())
    with ThreadPoolExecutor(1) as other_thread:  # which would wait for a lock that was left held
        other_thread.submit(assert_each_counts_once, optimizer, len(trials), size).result(60)
    optimizer.restore("saved.npz")


@pytest.mark.parametrize(("kind", "size"), [("gaussian", 3), ("texts", 3), ("gaussian", 256)])
@pytest.mark.slow
def test_threads_share_an_optimizer(kind, size):
    optimizer = new_optimizer(kind, size)

    def work(seed):
        random = np.random.default_rng(seed)
        for trial in optimizer.propose(2):
            time.sleep(random.random() / 500)
            tell(optimizer, trial)
            if random.random() < 0.1:
                optimizer.save("saved.npz")
                assert optimizer.result.best.fitness >= trial.id

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(work, range(40)))
    assert_each_counts_once(optimizer, 80, size)


def test_a_batch_that_another_thread_has_told_is_not_taken_for_the_next():
    optimizer = new_optimizer("gaussian", 8)
    with ThreadPoolExecutor(1) as other:
        late = other.submit(optimizer.ask).result()
        optimizer.tell(np.zeros(4), optimizer.ask())
        optimizer.ask()
        with pytest.raises(nichekit.UserError, match="Another thread"):
            other.submit(optimizer.tell, np.zeros(4), late).result()
        optimizer.tell(np.zeros(4), optimizer.ask())
        batch = optimizer.ask()
    with ThreadPoolExecutor(1) as callback:  # which only tells
        assert callback.submit(optimizer.tell, np.zeros(4), batch).result()["evaluations"] == 12


@pytest.mark.parametrize("where", [{}, {"threads": 2}])
@pytest.mark.parametrize("way", ["propose", "evaluate", "reevaluate"])
@pytest.mark.slow
def test_ctrl_c_in_the_users_function_arrives_as_itself(way, where):
    armed = []

    def wait(text):
        if armed:
            armed.clear()
            os.kill(os.getpid(), signal.SIGINT)
            time.sleep(0.3)
        return text

    first, operator = nichekit.Objects(["a"]), nichekit.host_operator(wait, **where)
    task = nichekit.host_task(lambda text: (len(wait(text)), [0.0]), first, workers=0, **where)
    if way == "propose":
        call = functools.partial(nichekit.Optimizer(first, "ga", operator, **SMALL).propose, 2)
    elif way == "evaluate":
        call = functools.partial(task.evaluate, jax.random.key(0), first)
    else:
        call = functools.partial(
            nichekit.run(task, "ga", operator, generations=0, **SMALL).reevaluate, 2
        )
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    armed.append(True)
    try:
        with pytest.raises(KeyboardInterrupt):
            call()
    finally:
        signal.signal(signal.SIGINT, before)
    assert call()


@pytest.mark.slow
def test_two_threads_may_run_one_task():
    task = nichekit.host_task(
        lambda word: (len(set(word)), [len(word)]), nichekit.Objects(["a"]), workers=0
    )
    grow = nichekit.host_operator(lambda word, rng: word + str(rng.integers(10)))

    def run(seed):
        return nichekit.run(
            task, "ga", grow, seed=seed, generations=30, **SMALL
        ).population.genotypes

    with ThreadPoolExecutor(2) as pool:
        assert list(pool.map(run, (0, 0))) == [run(0)] * 2


def test_a_function_in_this_process_runs_on_the_calling_thread_and_may_use_jax():
    threads, double = set(), jax.jit(lambda x: 2 * x)

    def noted(genes):
        threads.add((threading.current_thread(), decimal.getcontext().prec))
        return np.asarray(double(genes)) / 2

    task = nichekit.host_task(
        lambda genes: (0.0, noted(genes)), lambda rng: noted(rng.random(2)), workers=0
    )
    with decimal.localcontext(prec=50):
        nichekit.run(
            task, "ga", nichekit.host_operator(noted), generations=3, batch_size=64, metrics=[]
        )
    assert threads == {(threading.current_thread(), 50)}


@pytest.mark.parametrize("way", ["run", "sweep"])
@pytest.mark.slow
def test_a_simulator_may_change_the_working_folder(way, tmp_path):
    def simulate(genes):
        os.chdir(tempfile.mkdtemp(dir=tmp_path))
        return genes[0], genes

    task, options = (
        nichekit.host_task(simulate, 2, workers=0),
        dict(generations=1, out="out", **SMALL),
    )
    if way == "sweep":
        assert (
            nichekit.sweep(task, each=[["ga"]], seeds=2, **options).load("ga/seed-1").generation
            == 1
        )
    else:
        assert (
            nichekit.run(task, "ga", **options).best.fitness
            == nichekit.load(tmp_path / "out").best.fitness
        )
    assert list(tmp_path.rglob("out")) == [tmp_path / "out"]


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))])
def test_a_copy_of_an_optimizer_goes_on_as_the_original_does(duplicate):
    optimizer = new_optimizer("texts", 8)
    tell(optimizer, optimizer.propose(3)[0])
    twin = duplicate(optimizer)
    made = [[(t.id, t.genotype) for t in (*o.pending, *o.propose(4))] for o in (optimizer, twin)]
    assert made[0] == made[1]


def test_an_optimizer_that_cannot_be_pickled_points_to_save():
    lock = threading.Lock()
    optimizer = nichekit.Optimizer(np.eye(2), lambda fitness, descriptors: lock and fitness)
    with pytest.raises(nichekit.UserError, match="`save`"):
        pickle.dumps(optimizer)


def test_an_operator_on_a_thread_may_read_its_optimizer_and_may_not_tell_it():
    def vary(text):
        if optimizer.result.best.fitness:
            optimizer.tell([0], [0], genotypes=["other"])
        return text + "!"

    operator = nichekit.host_operator(vary, threads=2)
    optimizer = nichekit.Optimizer(nichekit.Objects(["a"]), "ga", operator, **SMALL)
    optimizer.tell(0, 0, trials=optimizer.propose(1)[0])
    (trial,) = optimizer.propose(1)
    assert trial.genotype == "a!"
    optimizer.tell(1, 0, trials=trial)
    with pytest.raises(nichekit.UserError, match="must not ask or tell"):
        optimizer.propose(1)


@pytest.mark.slow
def test_a_terminals_ctrl_c_does_not_reach_the_programs_that_a_worker_runs():
    def judge(genes):
        return 0, [os.getpgrp() == group]

    group = os.getpgrp()
    result = nichekit.run(nichekit.host_task(judge, 1, workers=1), "ga", generations=0, **SMALL)
    assert result.population.descriptors.tolist() == [[0]] * 4


def test_ctrl_c_between_the_first_calls_and_the_first_generation_loses_none(monkeypatch):
    paid = []

    def run():
        def judge(genes):
            paid.extend(genes)
            return genes.sum(1), genes

        task = nichekit.host_task(judge, 2, workers=0, batched=True)
        return nichekit.run(task, "ga", generations=1, out="run", resume=True, **SMALL)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(nichekit.Loop, "init", lambda *_: signal.default_int_handler(2, None))
        run()
    assert len(paid) == 4
    assert run().metrics["evaluations"][-1] == len(paid) == 8
    assert json.loads(Path("run/run.json").read_text())["scores"] == ["max_fitness"]
