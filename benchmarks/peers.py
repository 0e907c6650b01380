"""Our strategies beside pyribs' on the sphere: their scores, and the time of a whole run.

pyribs' Discount Model Search needs PyTorch. Under a CVT it gets our centroids.
"""

import tempfile
import time
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from ribs import archives, discount_models, emitters, schedulers

import nichekit
from benchmarks import processes
from benchmarks.timing import duration, ratio, table


class Case(NamedTuple):
    config: str
    generations: int = 10_000
    genes: int = 100
    descriptors: int = 2
    seed: int = 0


STRATEGIES = {
    "sep_cma_mae": {"es": "sep_cma_es"},
    "lm_ma_mae": {"es": "lm_ma_es", "es_kwargs": {"n_vectors": 24}},
    "openai_mae": {"es": "openai_es", "es_kwargs": {"lr": 0.25}},
}
MANY_GENES = [Case(config, 1000, genes=1000) for config in STRATEGIES]
AGAIN = [Case("lm_ma_mae", 1000, genes=1000, seed=seed) for seed in (1, 2)]  # it varies most
DISCOUNTS = [Case("dms", 2000, descriptors=size) for size in (2, 10)]


def main() -> None:
    compare("Beside pyribs", [*MANY_GENES, *AGAIN, *DISCOUNTS])


def compare(title: str, cases: list[Case]) -> None:
    header = ["Config", "Generations", "Genes", "D", "Seed", "QD score", "pyribs'", "Coverage"]
    times = ["pyribs'", "Time, cold, with the report", "pyribs'", "Ratio"]
    table(title, [*header, *times], map(_row, cases))


def _row(case: Case) -> list[str]:
    configs = "sphere_benchmark" if case.descriptors == 2 else "sphere_cvt", case.config
    bindings = f"sphere_benchmark.dimensions={case.genes}", f"run.generations={case.generations}"
    with tempfile.TemporaryDirectory() as folder:
        command = ["-m", "nichekit", "run", *configs, *(f"--binding={b}" for b in bindings)]
        command += ["--seed", str(case.seed)]
        cache = {"JAX_COMPILATION_CACHE_DIR": f"{folder}/cache"}
        ours = processes.python(*command, "--out", f"{folder}/run", **cache).seconds
        last = {name: x[-1] for name, x in nichekit.load(f"{folder}/run").metrics.items()}
        with np.load(max(Path(folder, "run", "checkpoint").glob("*.npz"))) as stored:
            centroids = stored["state/metrics/0/grid/centroids"]
    began = time.perf_counter()
    found, theirs = _pyribs(case, centroids), time.perf_counter() - began
    return [
        f"`{case.config}`",
        *(f"{number:,.0f}" for number in (*case[1:], last["best_ever_qd_score"], found.qd_score)),
        *(f"{share:.1%}" for share in (last["best_ever_coverage"], found.coverage)),
        *(duration(ours), duration(theirs), ratio(theirs, ours)),
    ]


def _pyribs(case: Case, centroids: np.ndarray) -> Any:
    reach = 5.12 * case.genes / case.descriptors

    def grid(**more: Any) -> Any:
        given = {"solution_dim": case.genes, "ranges": [(-reach, reach)] * case.descriptors, **more}
        if case.descriptors == 2:
            return archives.GridArchive(dims=(100, 100), seed=0, **given)
        return archives.CVTArchive(centroids=centroids, seed=0, **given)

    best_ever, learned = grid(), case.config == "dms"
    archive = (
        _discounts(case, best_ever, reach) if learned else grid(learning_rate=0.01, threshold_min=0)
    )
    rules = {"ranker": "imp", "selection_rule": "mu", **STRATEGIES.get(case.config, {})}
    rules["restart_rule"] = 100 if learned and case.descriptors >= 10 else "basic"
    source, start = best_ever if learned else archive, np.zeros(case.genes)
    streams = [
        emitters.EvolutionStrategyEmitter(
            source, x0=start, sigma0=0.5, batch_size=36, seed=100 * case.seed + seed, **rules
        )
        for seed in range(15)
    ]
    scheduler = schedulers.Scheduler(archive, streams, best_ever)
    for _ in range(case.generations):
        genes = scheduler.ask()
        loss = ((genes - 2.048) ** 2).mean(1) / (5.12 + 2.048) ** 2
        clipped = np.divide(5.12, genes, out=genes.copy(), where=np.abs(genes) > 5.12)
        scheduler.tell(100 * (1 - loss), clipped.reshape(len(genes), case.descriptors, -1).sum(2))
        if learned:
            archive.train_discount_model()
    return best_ever.stats


def _discounts(case: Case, best_ever: Any, reach: float) -> Any:
    import torch

    torch.manual_seed(0)
    model = discount_models.MLP([(case.descriptors, 128), (128, 128), (128, 1)], torch.nn.ReLU)
    manager = discount_models.DiscountModelManager(
        *(model, torch.optim.Adam(model.parameters(), 1e-3), torch.device("cpu")),
        **{"train_epochs": 5, "train_cutoff_loss": 0.05, "train_batch_size": 32},
        **{
            "normalize_measures": "negative_one_one",
            "measures_low": -reach,
            "measures_high": reach,
        },
        **{"normalize_discount": "zero_one", "discount_low": 0, "discount_high": 100},
    )
    archive = archives.DiscountArchive(
        **{"solution_dim": case.genes, "measure_dim": case.descriptors, "seed": 0},
        **{
            "learning_rate": 0.1,
            "threshold_min": 0,
            "init_train_points": 1000,
            "empty_points": 100,
        },
        discount_model_manager=manager,
        result_archive=best_ever,
    )
    archive.init_discount_model()
    return archive
