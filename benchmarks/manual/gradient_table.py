"""The table of results.md on policy gradients."""

from benchmarks.manual.rows import Runs, by, finals, read
from benchmarks.manual.tables import mean_of, p_value, table
from nichekit_plugins.studies import statistics

OPERATORS = ("ascii_me", "pga_me", "dcrl_me")


def gradients() -> str:
    lines = [["Robot", "`iso_line`", *(f"`{name}`" for name in OPERATORS)]]
    for robot, runs in by("task", read("policy_gradients")).items():
        longer = by("as_long_as", runs)
        panel = by("algorithm", longer.pop(""))
        gains = [
            f"{_gain(panel[name], panel['iso_line'])}, {_gain(panel[name], longer[name])}"
            for name in OPERATORS
        ]
        title = robot.replace("_", " ").capitalize()
        lines.append([title, mean_of(panel["iso_line"], "qd_score"), *gains])
    return table(lines)


def _gain(ours: Runs, theirs: Runs) -> str:
    a, b = (finals(runs, "qd_score") for runs in (ours, theirs))
    (test,) = statistics.compare({"ours": a, "theirs": b})
    return f"{sum(a) / sum(b) - 1:+.0%} ({p_value(test.p_holm)})"
