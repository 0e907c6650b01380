"""The comparison of learned.md, as Markdown."""

import numpy as np
from reproduction_runs import POINTS, Panel, by, finals, read
from reproduction_tables import mean_of, p_value, table, timed

from nichekit_plugins.studies import statistics

STUDIES = ("learned_functions", "learned_arm", "learned_maze", "learned_walker")
RULES = {
    "learned": "`learned`",
    "dns3": "DNS",
    "dns2": "DNS, k = 2",
    "spaced_product": "Hand-made",
    "MAP-Elites": "MAP-Elites",
    "spaced_dns": "`spaced_dns`",
}


def learned() -> str:
    rows, shares = [["Task", *RULES.values()]], []
    for task, panel in _tasks().items():
        scores = {name: finals(panel[name], "qd_score") for name in RULES}
        own = scores.pop("learned")
        tests = [statistics.compare({"own": own, "rival": rival})[0] for rival in scores.values()]
        cells = [mean_of(panel["learned"], "qd_score")]
        adjusted = statistics.holm([test.p for test in tests])
        for name, test, p in zip(scores, tests, adjusted, strict=True):
            mark = "" if p >= statistics.LEVEL else " ▼" if test.a12 > 0.5 else " ▲"
            cells.append(f"{mean_of(panel[name], 'qd_score')}{mark} ({p_value(p)})")
        rows.append([task, *cells])
        shares.append([x.mean() / scores["dns3"].mean() for x in (own, *scores.values())])
    rows.append(["Mean share of DNS", *(f"{share:.1%}" for share in np.mean(shares, 0))])
    return timed(table(rows), *STUDIES)


def _tasks() -> dict[str, Panel]:
    functions, arm, maze, walker = map(read, STUDIES)
    tasks = {
        name.capitalize().replace("_e", " e").replace("_r", "-R"): runs
        for name, runs in by("bbob.functions", functions).items()
    }
    tasks |= {"Arm": arm}
    tasks |= {f"Maze, {points} points": runs for points, runs in by(POINTS, maze).items()}
    return {
        task: by("rule", [{**run, "rule": run["algorithm"] + run["dns.k"]} for run in runs])
        for task, runs in (tasks | {"Walker": walker}).items()
    }
