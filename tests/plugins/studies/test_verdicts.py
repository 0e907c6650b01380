import math
import re
from pathlib import Path
from types import SimpleNamespace
from urllib.parse import unquote

import pytest

from commands import SMALL, nichekit
from nichekit_plugins.studies import verdicts
from nichekit_plugins.studies.panels import Panel


def panel(**scores):
    def run(value):
        known = {"qd_score": value}
        return SimpleNamespace(
            factors={"task": "arm"}, record={"scores": known}, metrics=known, finals=known
        )

    return Panel("", {name: list(map(run, values)) for name, values in scores.items()})


LOW, NEAR, HIGH = range(6), range(9, 15), range(10, 16)


@pytest.mark.parametrize(
    ("scores", "ending"),
    [
        (dict(a=HIGH), "a has a mean QD score of 12.5."),
        (
            dict(a=LOW, b=HIGH),
            "b has the highest mean QD score, 12.5, and is significantly above a.",
        ),
        (dict(a=NEAR, b=HIGH), "12.5, but is not significantly above a."),
        (dict(a=LOW, b=HIGH, c=NEAR), "12.5, significantly above a but not c."),
        (dict(a=[1, 2], b=[8, 9]), "8.5, but there are too few seeds to tell that from luck."),
        (dict(a=LOW, b=LOW), "a and b tie for the highest mean QD score, 2.5."),
        (dict(a=[*range(9), 900], b=range(20, 30)), "are significantly below those of b."),
        (dict(a=[*LOW, -math.inf], b=HIGH), "Some runs of a have no finite score."),
    ],
)
def test_the_verdict_says_no_more_than_the_tests_show(scores, ending):
    sentence = verdicts.verdict(panel(**scores))
    assert sentence.startswith("On arm, ") and sentence.endswith(ending)


@pytest.mark.reports
@pytest.mark.slow
def test_a_report_names_what_was_run_marks_the_best_and_links_to_each_run():
    line = f"sweep arm dns --vary dns.ties=older,strict {SMALL} --seeds 1 --workers 1"
    assert nichekit(f"{line} --out 'a #1'").startswith("Too few seeds")
    nichekit("report 'a #1' --out both")
    for folder in map(Path, ("a #1", "both")):
        page = (folder / "report.html").read_text()
        assert re.search('class="verdict">On arm, ', page) and "dns.ties=strict" in page
        assert "arm.dimensions = 10" in page and "<mark>" in page
        links = [folder / unquote(link) for link in re.findall(r'href="(\./[^"]+)"', page)]
        assert len(links) == 2 and all(link.is_file() for link in links)
