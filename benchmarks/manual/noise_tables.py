"""The tables of results.md on noisy tasks."""

from benchmarks.manual.rows import Panel, by, finals, read_rows, robots
from benchmarks.manual.tables import against_first, lost, mean_of, table, with_hours

CORRECTED = "corrected_qd_score"


def noise_walker() -> str:
    (plain,) = (panel for task, panel in robots("locomotion_full").items() if "Walker" in task)
    own = by("run.sampling", _by_task("noise")["walker"])
    sampled = {"DNS, `probation`": own["@probation()"], "Extract-QD": own["@extraction()"]}
    sampled["DNS, `repeats=4`"] = own["None"]
    panel = {"DNS": plain["DNS"], "MAP-Elites": plain["MAP-Elites"], **sampled}
    dns = finals(plain["DNS"], CORRECTED).mean()
    columns = [
        ["Walker", *panel],
        ["Stored QD score", *(mean_of(runs, "qd_score") for runs in panel.values())],
        ["Corrected", *against_first(panel, CORRECTED)],
        [
            "Against DNS",
            *(f"{finals(runs, CORRECTED).mean() / dns:.2f}x" for runs in panel.values()),
        ],
        ["Lost", *map(lost, panel.values())],
        ["Corrected coverage, %", *against_first(panel, "corrected_coverage")],
    ]
    return with_hours(table(list(zip(*columns, strict=True))), {"": sampled}, "noise")


def noise_others() -> str:
    tasks = _by_task("noise")
    arms = by("arm.noise", tasks["arm"])
    lines, panels = [["QD score", "DNS", "DNS, `probation`", "Change"]], {}
    for title, runs, score in (
        ("Arm, noise 0.05, corrected", arms["0.05"], CORRECTED),
        ("Arm, no noise", arms["0.0"], "qd_score"),
        ("Maze, no noise", tasks["maze"], "qd_score"),
    ):
        own = by("run.sampling", runs)
        panels[title] = panel = {name: own[name] for name in ("None", "@probation()")}
        before, after = (finals(each, score).mean() for each in panel.values())
        lines.append([title, *against_first(panel, score), f"{after / before - 1:+.1%}"])
    return with_hours(table(lines), panels, "noise")


def _by_task(study: str) -> Panel:
    return {name.strip("@()"): runs for name, runs in by("run.task", read_rows(study)).items()}
