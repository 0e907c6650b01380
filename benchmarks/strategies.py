"""A whole run of CMA-MAE on its published benchmark, against pyribs."""

import tempfile
import time

import numpy as np
from ribs import archives, emitters, schedulers

import nichekit
from benchmarks import processes
from benchmarks.timing import duration, ratio, table

GENES, GENERATIONS = 100, 10_000


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        command = ["-m", "nichekit", "run", "sphere_benchmark", "cma_mae", "--out", f"{folder}/run"]
        ours = processes.python(*command, JAX_COMPILATION_CACHE_DIR=f"{folder}/cache").seconds
        score = nichekit.load(f"{folder}/run").metrics["best_ever_qd_score"][-1]
    began = time.perf_counter()
    their_score, theirs = _pyribs(), time.perf_counter() - began
    table(
        f"CMA-MAE on sphere_benchmark, {GENERATIONS:,} generations",
        ["", "Time", "Ratio", "QD score"],
        [
            ["pyribs", duration(theirs), "", f"{their_score:,.0f}"],
            ["Ours, cold, with its report", duration(ours), ratio(theirs, ours), f"{score:,.0f}"],
        ],
    )


def _pyribs() -> float:
    grid = {"solution_dim": GENES, "dims": (100, 100), "ranges": [(-256, 256)] * 2}
    archive = archives.GridArchive(**grid, learning_rate=0.01, threshold_min=0, seed=0)
    best_ever = archives.GridArchive(**grid)
    rules = {"ranker": "imp", "selection_rule": "mu", "restart_rule": "basic"}
    streams = [
        emitters.EvolutionStrategyEmitter(
            archive, x0=np.zeros(GENES), sigma0=0.5, batch_size=36, seed=seed, **rules
        )
        for seed in range(15)
    ]
    scheduler = schedulers.Scheduler(archive, streams, best_ever)
    for _ in range(GENERATIONS):
        genes = scheduler.ask()
        loss = ((genes - 2.048) ** 2).mean(1) / (5.12 + 2.048) ** 2
        clipped = np.divide(5.12, genes, out=genes.copy(), where=np.abs(genes) > 5.12)
        scheduler.tell(100 * (1 - loss), clipped.reshape(len(genes), 2, -1).sum(2))
    return float(best_ever.stats.qd_score)
