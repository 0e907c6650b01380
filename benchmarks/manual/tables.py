"""The tables of reproduction.md and results.md, as Markdown."""

from collections.abc import Mapping, Sequence

import numpy as np

from benchmarks.manual.rows import (
    PAPERS_THRESHOLDS,
    POINTS,
    SCORES,
    THRESHOLD,
    Panel,
    Runs,
    by,
    finals,
    panels,
    read,
    robots,
    unsupervised_panel,
)
from nichekit_plugins.studies import statistics

# In pyribs' table.
PUBLISHED = {"cma_me": 456_678, "cma_mae": 633_369, "cma_mega": 753_835, "cma_maega": 753_835}
CHECKED = ("threshold_elites.rule", "run.population_size")


def maze() -> str:
    """The QD scores. The figure beside this table has the coverage too."""
    rows = panels("maze_points", POINTS)
    return timed(_by_score("by points", rows, ["qd_score"]), "maze_points")


def locomotion() -> str:
    tasks = robots()
    return with_hours(_by_score("by task", tasks, list(SCORES)), tasks, "locomotion")


def locomotion_full() -> str:
    tasks, tables = robots("locomotion_full"), []
    for task, panel in tasks.items():
        rows = [[task, *panel]]
        for score, heading in SCORES.items():
            rows.append([f"{heading}: stored", *against_first(panel, score)])
            rows.append([f"{heading}: corrected", *against_first(panel, f"corrected_{score}")])
        tables.append(table([*rows, ["QD score lost", *map(lost, panel.values())]]))
    return with_hours("\n\n".join(tables), tasks, "locomotion_full")


def lost(runs: Runs) -> str:
    """The mean share of the stored QD score that re-evaluation takes away."""
    return f"{(1 - finals(runs, 'corrected_qd_score') / finals(runs, 'qd_score')).mean():.0%}"


def with_hours(text: str, tasks: Mapping[str, Panel], study: str) -> str:
    runs = [run for panel in tasks.values() for group in panel.values() for run in group]
    hours = sum(run["cpu_seconds"] for run in runs) / 3600
    link = f"[{study}.jsonl](results/{study}.jsonl)"
    time = f"{hours:.1f} hours" if hours >= 0.1 else f"{60 * hours:.0f} minutes"
    return f"{text}\n\n{len(runs)} runs, in {time} of one core: {link}."


def thresholds() -> str:
    standard = panels("maze_points", POINTS)
    rows = [["Points", "Threshold", *SCORES.values()]]
    for points, tuned in by(POINTS, read("threshold_tuned")).items():
        dns, papers = standard[points]["DNS"], standard[points]["Threshold-Elites"]
        rows.append([points, f"The paper's {PAPERS_THRESHOLDS[points]}", *_beside(dns, papers)])
        rows.append([points, f"The tuned {tuned[0][THRESHOLD]}", *_beside(dns, tuned)])
    return timed(table(rows), "threshold_tuning", "threshold_tuned")


def checks() -> str:
    standard = panels("maze_points", POINTS)
    rows = [["Points", "Variant", *SCORES.values()]]
    for runs in by("variant", [_named(run) for run in read("maze_checks")]).values():
        points = runs[0][POINTS]
        rows.append([points, runs[0]["label"], *_beside(standard[points]["DNS"], runs)])
    return timed(table(rows), "maze_checks")


def unsupervised() -> str:
    panel = unsupervised_panel()
    rows = [[heading, *against_first(panel, score)] for score, heading in SCORES.items()]
    return timed(table([["", *panel], *rows]), "unsupervised")


def k() -> str:
    panel = by("dns.k", read("k_ablation"))
    rows = [["k", *panel, "Least p of any pair"]]
    for score, heading in SCORES.items():
        least = min(test.p_holm for test in _tests(panel, score))
        rows.append([heading, *(mean_of(runs, score) for runs in panel.values()), p_value(least)])
    return timed(table(rows), "k_ablation")


def strategies() -> str:
    rows = [["Config", "QD score", "Coverage, %", "Published QD score", "Ours against it"]]
    for name, runs in by("algorithm", read("strategies")).items():
        score, published = finals(runs, "best_ever_qd_score").mean(), PUBLISHED.get(name)
        beside = [f"{published:,}", f"{score / published - 1:+.1%}"] if published else ["", ""]
        rows.append([f"`{name}`", *(mean_of(runs, f"best_ever_{s}") for s in SCORES), *beside])
    return timed(table(rows), "strategies")


def elsewhere() -> str:
    names = ("dns_cma", "DNS", "cma_mae")
    rows = [["QD score", *(f"`{name.lower()}`" for name in names)]]
    for task, runs in by("task", read("strategies_elsewhere")).items():
        for points, own in by(POINTS, runs).items():
            title = task.capitalize() + f", {points} points" * bool(points)
            panel = {name: by("algorithm", own)[name] for name in names}
            rows.append([title, *against_first(panel, "best_ever_qd_score")])
    return timed(table(rows), "strategies_elsewhere")


def text() -> str:
    panel = by("algorithm", read("text"))
    scores = {
        "vendi_score": "Vendi score",
        "mean_fitness": "Mean fitness",
        "max_fitness": "Best fitness",
    }
    rows = [[heading, *against_first(panel, score)] for score, heading in scores.items()]
    return f"{table([['', *panel], *rows])}\n\nThe runs: [text.csv](results/text.csv)."


ALL = {
    make.__name__: make
    for make in (
        *(maze, thresholds, checks, unsupervised, k, locomotion, locomotion_full),
        *(strategies, elsewhere, text),
    )
}


def _named(run: Mapping[str, str]) -> dict[str, str]:
    changes = ", ".join(f"`{name}={run[name]}`" for name in CHECKED if run.get(name))
    (algorithm,) = by("algorithm", [run])
    return {**run, "variant": run["run"].split("/")[0], "label": f"{algorithm}, {changes}"}


def _by_score(caption: str, rows: Mapping[str, Panel], scores: Sequence[str]) -> str:
    names = list(max(rows.values(), key=len))  # a row may lack the last
    return "\n\n".join(
        table(
            [
                [f"{SCORES[score]}, {caption}", *names],
                *([name, *against_first(panel, score)] for name, panel in rows.items()),
            ]
        )
        for score in scores
    )


def _beside(dns: Runs, rival: Runs) -> list[str]:
    return [against_first({"DNS": dns, "rival": rival}, score)[1].strip("*") for score in SCORES]


def against_first(panel: Panel, score: str) -> list[str]:
    """Each variant's mean, with its p against the first.

    The best is in bold, and so is any that is not significantly below it.
    """
    first, tests = next(iter(panel)), _tests(panel, score)
    best = max(panel, key=lambda name: finals(panel[name], score).mean())
    beaten = {name for t in tests if t.significant and best in (t.a, t.b) for name in (t.a, t.b)}
    cells = {name: mean_of(runs, score) for name, runs in panel.items()}
    for test in (test for test in tests if test.a == first and test.runs_b > 1):
        cells[test.b] += f" ({p_value(test.p_holm)})"
    return [cell if name in beaten - {best} else f"**{cell}**" for name, cell in cells.items()]


def _tests(panel: Panel, score: str) -> list[statistics.Comparison]:
    return statistics.compare({name: finals(runs, score) for name, runs in panel.items()})


def mean_of(runs: Runs, score: str) -> str:
    mean, half = statistics.interval(finals(runs, score))
    places = 0 if mean >= 1000 else 1
    return f"{mean:,.{places}f}" + f" ± {half:,.{places}f}" * (len(runs) > 1)


def p_value(p: float) -> str:
    return np.format_float_positional(p, precision=2, fractional=False, trim="-")


def table(rows: Sequence[Sequence[str]]) -> str:
    full = ([*row, *[""] * (len(rows[0]) - len(row))] for row in rows)
    head, *body = (f"| {' | '.join(row)} |" for row in full)
    return "\n".join([head, "|---" * len(rows[0]) + "|", *body])


def timed(text: str, *studies: str) -> str:
    seconds = [float(run["cpu_seconds"]) for study in studies for run in read(study)]
    links = (" and " if len(studies) < 3 else ", ").join(
        f"[{study}.csv](results/{study}.csv)" for study in studies
    )
    return (
        f"{text}\n\n{len(seconds)} runs, in {sum(seconds) / 60:.0f} minutes of one core: {links}."
    )
