"""The tables of results.md on many descriptors."""

from typing import Any

from benchmarks.manual.rows import DOCS, Panel, Runs, by
from benchmarks.manual.tables import against_first, table, with_hours
from nichekit_plugins.studies.summary import RunSummary, read_rows

RULES = {"dns_cma": "`dns_cma`", "dms_tuned": "`dms`, tuned", "cma_mae_tuned": "`cma_mae`, tuned"}
PUBLISHED = {
    "Sphere, 2": 700_777,
    "Sphere, 10": 640_950,
    "Sphere, 20": 740_600,
    "Sphere, 50": 699_100,
}


def descriptors() -> str:
    panels, tables = _panels(), []
    for score, heading in (("best", "The best ever"), ("qd_score", "The living")):
        lines = [[heading, *RULES.values()]]
        for task, panel in panels.items():
            lines.append([task, *against_first(panel, score)])
            if score == "best":
                lines[-1].append(f"{PUBLISHED[task]:,}" if task in PUBLISHED else "")
        lines[0] += ["DMS, published"] * (score == "best")
        tables.append(table(lines))
    return with_hours("\n\n".join(tables), panels, "descriptors")


def _runs(study: str) -> Runs:
    def flat(run: RunSummary) -> dict[str, Any]:
        settings, last = run.provenance.settings, {name: x[-1] for name, x in run.metrics.items()}
        task = "sphere_benchmark" if "sphere_benchmark.dimensions" in settings else "rastrigin"
        size = settings[f"{task}.descriptors"]
        return {
            **settings,
            **last,
            "algorithm": run.factors["algorithm"],
            "seed": run.seed,
            "task": f"{task.partition('_')[0].capitalize()}, {size}",
            "order": (task == "rastrigin", size),
            "best": last.get("best_ever_qd_score", last["qd_score"]),  # as DMS keeps its best
            "cpu_seconds": run.record["cpu_seconds"],
        }

    found = map(flat, read_rows(DOCS / f"results/{study}.jsonl"))
    return sorted(found, key=lambda run: run["order"])


def _panels() -> dict[str, Panel]:
    """Each task, on the seeds that all three have finished."""
    found = {}
    for task, runs in by("task", _runs("descriptors")).items():
        seeds = set.intersection(*({r["seed"] for r in runs if r["algorithm"] == n} for n in RULES))
        if seeds:
            panel = by("algorithm", [run for run in runs if run["seed"] in seeds])
            found[task] = {name: panel[name] for name in RULES}
    return found
