"""The calls that made the samples `tests/format-N/python-*`, and that go on with them.

`python tests/stored_python.py FOLDER` writes them with whichever nichekit is installed.
"""

import sys
from pathlib import Path

import numpy as np

import nichekit
from nichekit_plugins.competition import dns
from nichekit_plugins.reproduction import cma, gaussian

SIZES = {"population_size": 16, "batch_size": 8, "log_every": 2}


def evaluate(genes):
    return -(genes[2:] ** 2).sum(), genes[:2], {"parts": {"first": genes[0], "rest": genes[1:]}}


def task(offset=2):
    return nichekit.function_task(evaluate, 4, bounds=(0, 1), fitness_offset=offset)


def by_fitness(fitness, descriptors):
    return fitness


def run(out, generations=4, k=2, offset=2):
    options = {"out": out, "resume": True, "bindings": ["projected.cells = 16"], **SIZES}
    return nichekit.run(task(offset), dns(k=k), gaussian(0.1), generations=generations, **options)


def sweep(out, seeds=1, k=2):
    options = {"out": out, "generations": 4, "bindings": ["projected.cells = 16"], **SIZES}
    each = [{"mine": by_fitness, "near": dns(k=k)}]
    return nichekit.sweep(task(), each=each, seeds=seeds, **options)


def optimizer(k=2):
    first = np.random.default_rng(0).random((8, 4))
    return nichekit.Optimizer(first, dns(k=k), cma(), population_size=16)


def tell(search, trials):
    genes = np.array([trial.genotype for trial in trials])
    extras = {"note": [f"é{trial.id}" for trial in trials]}
    return search.tell(-genes.var(1), genes[:, :2], extras=extras, trials=trials)


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    run(folder / "python-run")
    sweep(folder / "python-sweep")
    search = optimizer()
    tell(search, search.propose(8))
    tell(search, search.propose(6)[:3])
    search.save(folder / "python-optimizer.npz")
