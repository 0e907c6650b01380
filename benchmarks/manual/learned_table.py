"""The table of results.md on learned competitions, from the rows of `nichekit bench`."""

from benchmarks.manual.rows import read
from benchmarks.manual.tables import table
from nichekit_plugins.studies.across_tasks import estimates, report
from nichekit_plugins.studies.across_tasks.estimates import Score


def learned() -> str:
    scores = [
        Score(run["algorithm"], run["task"], int(run["seed"]), float(run["score"]), run["training"])
        for run in read("bench_scores")
    ]
    summary = estimates.summarise(scores, "dns")
    costs = {row["algorithm"]: float(row["cost"]) for row in read("bench")}
    rows = [
        [shares[0], iqm, cost, *shares[1:]]
        for (_, iqm, _, cost), shares in zip(
            report.overall_table(summary, costs), report.task_table(summary, False), strict=True
        )
        if shares[0] != "dns"
    ]
    return table(rows)
