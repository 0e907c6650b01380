"""Searches whose genotypes are the numbers 0, 1, 2, ..., through every way in.

`function(number)` returns what a user's function would. Nobody is displaced, so each valid result
can be found again in the population.
"""

import asyncio
import contextlib
import sys
from pathlib import Path

import cloudpickle
import jax.numpy as jnp
import numpy as np
import pytest

import nichekit

BATCH = 4
WAYS_IN = ("here", "threads", "worker", "batched", "async", "tell", "trials")


def counting():
    """An operator that goes on counting. Its state is the next number."""

    def reproduce(state, key, population, count):
        return nichekit.Brood((state + jnp.arange(count))[:, None], None, state + count)

    return nichekit.Reproduction(reproduce=reproduce, init=lambda key, context: jnp.int32(BATCH))


def _options(count):
    return dict(competition="ga", reproduction=counting(), population_size=count, metrics=[])


def _task(way, function):
    def one(genes):
        return function(int(genes[0]))

    async def awaited(genes):
        await asyncio.sleep(0)
        return one(genes)

    def batch(genes):
        return _columns([one(row) for row in genes])

    cloudpickle.register_pickle_by_value(sys.modules[function.__module__])  # for a worker
    called = {"batched": batch, "async": awaited}.get(way, one)
    where = {"threads": {"threads": 3}, "worker": {"workers": 1}, "async": {}}.get(
        way, {"workers": 0}
    )
    batched = {"batched": 1} if way == "batched" else {}
    return nichekit.host_task(called, np.arange(BATCH)[:, None], **where, **batched)


def _columns(results):
    fitness, descriptors, extras = zip(*results, strict=True)
    names = dict.fromkeys(name for own in extras for name in own)
    return list(fitness), list(descriptors), {n: [own.get(n) for own in extras] for n in names}


def search(way, function, count):
    """Evaluates `count` numbers, and returns the result as each way to the disk and back gives it.

    Halfway, a run crashes and is resumed, and an Optimizer is saved and restored.
    """
    if way in ("tell", "trials"):
        result = _by_telling(way, function, count)
    else:
        result = _by_running(way, function, count)
    result.save("copy")
    loaded = [nichekit.load(path) for path in ("copy", "run") if Path(path).exists()]
    return [result, *loaded]


def _by_running(way, function, count):
    last, crashes = count // BATCH - 1, [OSError("a crash")]

    def crash(row):
        if row["generation"] == last and crashes:
            raise crashes.pop()

    def run(generations):
        return nichekit.run(
            _task(way, function),
            **_options(count),
            batch_size=BATCH,
            generations=generations,
            log_every=1,
            out="run",
            resume=True,
            observers=[crash],
        )

    run(last // 2)  # which leaves a checkpoint
    with pytest.raises(nichekit.UserError, match="a crash"):
        run(last)  # which leaves the later generations in the log of calls
    return run(last)


def _by_telling(way, function, count):
    def new():
        return nichekit.Optimizer(np.arange(BATCH)[:, None], **_options(count))

    optimizer = new()
    for start in range(0, count, BATCH):
        if start == count // 2:
            optimizer.save("optimizer.npz")
            (optimizer := new()).restore("optimizer.npz")
        trials = optimizer.propose(BATCH)
        results = [function(int(trial.genotype[0])) for trial in trials]
        with contextlib.suppress(nichekit.UserError):
            if way == "tell":
                fitness, descriptors, extras = _columns(results)
                optimizer.tell(fitness, descriptors, extras=extras, trials=trials)
        for trial, (fitness, descriptor, extras) in zip(trials, results, strict=True):
            try:
                if trial in optimizer.pending:
                    optimizer.tell(fitness, descriptor, extras=extras, trials=trial)
            except nichekit.UserError:  # which must have changed nothing
                optimizer.tell(None, None, trials=trial)
    return optimizer.result


def survivors(result):
    """Each survivor, by its number."""
    individuals = map(result.by_id, result.population.ids)
    return {int(individual.genotype[0]): individual for individual in individuals}
