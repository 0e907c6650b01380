"""The table of controllers.md on policy gradients."""

from reproduction_runs import Runs, by, finals, read
from reproduction_tables import mean_of, p_value, table

from nichekit_plugins.studies import statistics


def gradients() -> str:
    lines = [
        [
            "Robot",
            "Operator",
            "QD score",
            "Best fitness",
            "CPU seconds",
            "Against `iso_line`",
            "At equal time",
        ]
    ]
    for robot, runs in by("task", read("policy_gradients")).items():
        longer = by("as_long_as", runs)
        panel = by("algorithm", longer.pop(""))
        for name, own in panel.items():
            rivals = [panel["iso_line"], longer[name]] if name in longer else []
            means = [mean_of(own, score) for score in ("qd_score", "max_fitness")]
            seconds = sum(float(run["cpu_seconds"]) for run in own) / len(own)
            gains = [_gain(own, rival) for rival in rivals]
            lines.append(
                [
                    robot.replace("_", " ").capitalize(),
                    f"`{name}`",
                    *means,
                    f"{seconds:.1f}",
                    *gains,
                ]
            )
    return table(lines)


def _gain(ours: Runs, theirs: Runs) -> str:
    a, b = (finals(runs, "qd_score") for runs in (ours, theirs))
    (test,) = statistics.compare({"ours": a, "theirs": b})
    return f"{sum(a) / sum(b) - 1:+.0%} (p {p_value(test.p_holm)})"
