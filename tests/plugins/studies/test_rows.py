import csv
import json
import shutil
from pathlib import Path

import numpy as np
import pytest

from commands import ROOT, SMALL, nichekit
from nichekit.experiments import Provenance
from nichekit_plugins.studies.summary import read_rows, write_rows

SAMPLE = ROOT / "tests/format-2/sweep"  # seed 0 of dns and ga was given, and dns ran seed 1 here
LINE = f"sweep sphere --each dns,ga {SMALL} -b sphere.dimensions=2"


def summary(folder):
    with open(Path(folder, "summary.csv"), newline="") as file:
        return {row["run"]: row for row in csv.DictReader(file)}


def given():
    return [json.loads(line) for line in (SAMPLE / "given.jsonl").read_text().splitlines()]


def save(name, items, **options):
    Path(name).write_text("".join(json.dumps(item) + "\n" for item in items), **options)


@pytest.mark.slow
def test_a_sweep_skips_given_runs_whatever_they_were_called_and_reports_on_them():
    save("theirs.jsonl", [item | {"variant": "../x", "factors": {}} for item in given()])
    assert "2 of 2 runs were given" in nichekit(f"{LINE} --seeds 1 --rows theirs.jsonl --out a")
    assert "Done: ga/seed-0" in nichekit(f"{LINE} --seeds 1 --index 1 --out a")
    assert not list(Path("a").glob("*/seed-*"))
    assert float(summary("a")["ga/seed-0"]["qd_score"]) == given()[1]["metrics"]["qd_score"][-1]

    nichekit(f"{LINE} --seeds 1 --index 1 --generations 30 --out a")  # the rows fall short
    nichekit("report a")
    assert [row["generation"] for row in summary("a").values()] == ["20", "30"]


def test_rows_of_other_settings_are_not_taken_and_the_difference_is_named():
    options = f"--rows {SAMPLE / 'given.jsonl'} -b iso_line.iso_sigma=0.125 --seeds 1 --index 1"
    assert "iso_line.iso_sigma = 0.5, not 0.125" in nichekit(f"{LINE} {options} --out a")
    assert Path("a/ga/seed-0/run.json").exists()


def test_a_report_gathers_files_however_saved_counts_a_run_once_and_pools_no_other_settings():
    nichekit(f"report {shutil.copytree(SAMPLE, 'laptop')}")
    assert [row["status"] for row in summary("laptop").values()].count("finished") == 3
    dns, ga = given()
    other = json.loads(json.dumps(dns).replace("dns.k = 3", "dns.k = 1"))
    save("cluster.jsonl", [dns, ga | {"seed": 7}, other], encoding="utf-16", newline="\r\n")
    nichekit("report all --rows laptop/rows.jsonl --rows cluster.jsonl")
    names = ["dns/seed-0", "dns/seed-1", "ga/seed-0", "ga/seed-7", "dns-2/seed-0"]
    assert list(summary("all")) == names
    assert summary("all")["dns/seed-1"] == summary("laptop")["dns/seed-1"]
    assert "given as rows" in Path("all/report.html").read_text()


def test_numbers_that_json_lacks_and_a_plugins_source_come_through():
    item = given()[0]
    item["metrics"]["max_fitness"][:2] = "-inf", "nan"
    save("a.jsonl", [item])
    write_rows(Path("b.jsonl"), read_rows(Path("a.jsonl")))
    assert json.loads(Path("b.jsonl").read_text(), parse_constant=pytest.fail) == item | {
        "format": 3
    }
    assert read_rows(Path("b.jsonl"))[0].metrics["max_fitness"][0] == -np.inf

    def setup(source):
        folder = shutil.copytree(SAMPLE / "dns", Path("dns"), dirs_exist_ok=True)
        (folder / "rule.py").write_bytes(source)
        config = folder / "config.gin"
        config.write_text(f"include 'rule.py'\n{config.read_text()}")
        return Provenance.from_folder(folder, {})

    assert not setup(b"a = 1\n").differences(setup(b"a = 1\r\n"))
    (difference,) = setup(b"a = 1\n").differences(setup(b"a = 2\n"))
    assert str(difference) == "another version of rule.py"


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda text: text[:-40], "line 2 is not a whole run"),
        (lambda text: "run,seed\n", "line 1 is not a whole run"),
        (lambda text: text.replace('"generation":[0,', '"generation":['), "not a whole run"),
        (lambda text: text.replace('{"format":1', '{"format":9'), "needs a newer nichekit"),
    ],
)
def test_a_bad_file_is_named_before_anything_is_made(spoil, message):
    Path("bad.jsonl").write_text(spoil((SAMPLE / "given.jsonl").read_text()))
    for command in ("report x", f"{LINE} --out x"):
        assert message in nichekit(f"{command} --rows bad.jsonl", 2)
    assert not Path("x").exists()


def test_a_format_3_sweep_and_its_rows_keep_their_corrected_scores():
    nichekit(f"report {shutil.copytree(ROOT / 'tests/format-3/sweep', 'stored')}")
    nichekit(f"report given --rows {ROOT / 'tests/format-3/sweep/rows.jsonl'}")
    assert summary("stored") == summary("given") and len(summary("given")) == 2
    for row in summary("given").values():
        assert float(row["corrected_qd_score"]) == pytest.approx(float(row["qd_score"]))
