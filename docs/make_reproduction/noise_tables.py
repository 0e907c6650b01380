"""The tables of noise.md."""

from reproduction_runs import Panel, Runs, by, finals, read_rows, robots
from reproduction_tables import against_first, lost, mean_of, table, with_hours

CORRECTED = "corrected_qd_score"
SETTINGS = [f"probation.{name}" for name in ("samples", "waiting", "survivors", "breeding")]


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


def noise_tuning() -> str:
    tasks = _by_task("noise_tuning")
    names = [f"`{name.partition('.')[2]}`" for name in SETTINGS]
    lines = [[*names, "Walker, in thousands, by seed", "Lost"]]
    for settings, runs in _by_settings(tasks["walker"]).items():
        seeds = ", ".join(f"{score / 1000:.0f}" for score in finals(runs, CORRECTED))
        lines.append([*settings.split(), seeds, lost(runs)])
    arm = [[*names, "Noisy arm, DNS", "MAP-Elites"]]
    for settings, runs in _by_settings(tasks["arm"]).items():
        rules = by("algorithm", runs)
        arm.append(
            [
                *settings.split(),
                *(mean_of(rules[name], CORRECTED) for name in ("DNS", "MAP-Elites")),
            ]
        )
    return with_hours(f"{table(lines)}\n\n{table(arm)}", {"": tasks}, "noise_tuning")


ALL = {make.__name__: make for make in (noise_walker, noise_others, noise_tuning)}


def _by_task(study: str) -> Panel:
    return {name.strip("@()"): runs for name, runs in by("run.task", read_rows(study)).items()}


def _by_settings(runs: Runs) -> Panel:
    return by("all", [{**run, "all": " ".join(run[name] for name in SETTINGS)} for run in runs])
