import csv
import json
import os
import re
import shlex
import shutil
from pathlib import Path

import pytest

from commands import (
    ROOT,
    SMALL,
    assert_same_run,
    finish,
    free_address,
    nichekit,
    rows,
    start,
    wait_for,
)
from nichekit.config import gin_files
from nichekit.store.folder import RunFolder

RULE = """
import os, pathlib, signal, time, nichekit
def mine(note="", fault=""):
    if fault == "build":
        raise RuntimeError("=1+1 <i>")
    def scores(fitness, descriptors):
        with open(os.environ.get("TRACES", os.devnull), "a") as traces:
            traces.write("traced\\n")
        if fault == "crash":
            os.kill(os.getpid(), signal.SIGKILL)
        return fitness
    return scores
@nichekit.hookimpl
def nichekit_competitions(): return {"mine": mine}
@nichekit.hookimpl
def nichekit_observe(row, folder):
    mark = pathlib.Path(os.environ.get("PAUSE", os.devnull))
    if row["generation"] == 20 and not mark.exists():
        mark.write_text(f"{os.getpid()} {folder}")
        time.sleep(300)
"""


def table(path):
    with open(path, newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


@pytest.mark.slow
def test_a_sweep_shares_compilations_outlives_failures_and_does_only_what_is_missing(monkeypatch):
    Path("rule.py").write_text(RULE)
    monkeypatch.setenv("TRACES", "traces")
    line = f"sweep sphere rule.py {SMALL} --workers 1 --out out"
    output = nichekit(f"{line} --vary mine.fault=crash,build,none --seeds 2", 1)
    assert "seed-1: Its process was killed by signal 9" in output and "RuntimeError: =1+1" in output
    assert [row["status"] for row in table("out/summary.csv")] == ["failed"] * 4 + ["finished"] * 2
    assert "=1+1 &lt;i&gt;" in Path("out/report.html").read_text(encoding="utf-8")
    # Two crashes, and one program, which is traced twice, for both seeds.
    assert Path("traces").read_text().count("traced") == 4

    done = Path("out/mine.fault=none/seed-0/run.json")
    line, before = f"{line} --vary mine.fault=none".replace("--workers 1", ""), done.stat()
    assert "2/2 runs" in nichekit(f"{line} --seeds 2").splitlines()[0]
    assert "Done: mine.fault=none/seed-2" in nichekit(f"{line} --seeds 3 --index 2")
    assert done.stat().st_mtime_ns == before.st_mtime_ns
    nichekit(f"run sphere rule.py {SMALL} --seed 1 --out alone")
    assert_same_run("alone", "out/mine.fault=none/seed-1")

    assert "sphere.dimensions = 100, not 5" in nichekit(f"{line} -b sphere.dimensions=5", 2)
    nichekit(f"{line} --seeds 3 --index 0 --generations 30")
    assert rows(done.parent)[-1]["generation"] == 30
    assert "evaluations=248" in nichekit("report out")  # and not pooled with the shorter runs
    Path("rule.py").write_text(RULE, "utf-8-sig", newline="\r\n")  # the same plugin
    assert "Done" in nichekit(f"{line} --seeds 3 --index 0 --generations 30")
    Path("rule.py").write_text(RULE + "# changed")
    assert "another version of rule.py" in nichekit(line, 2)
    Path("rule.py").write_text(RULE.replace('== "build"', '!= "new"'))
    assert "RuntimeError" in nichekit(f"{line},new", 2)  # and not the old runs' scores
    assert "holds no sweep" in nichekit("sweep sphere --out alone", 2)


@pytest.mark.slow
def test_a_dask_cluster_finishes_the_sweep_though_a_worker_is_killed_and_stops_when_told(tmp_path):
    port = free_address().split(":")[1]
    address, local = f"tcp://127.0.0.1:{port}", ["--host", "127.0.0.1", "--no-dashboard"]
    local += ["--dashboard-address", "127.0.0.1:0"]
    Path("rule.py").write_text(RULE)
    servers = [start("-m", "distributed.cli.dask_scheduler", "--port", port, *local)]
    worker = ["-m", "distributed.cli.dask_worker", address, "--no-nanny", "--nthreads", 1, *local]
    servers += [start(*worker, PAUSE=str(tmp_path / "paused")) for _ in range(2)]
    line = f"sphere rule.py {SMALL} --generations 30 -b run.checkpoint_seconds=0"
    sweep = ["sweep", *shlex.split(line), "--seeds", 3, "--scheduler", address, "--out", "out"]
    servers.append(start("-m", "nichekit", *sweep))
    try:
        wait_for(lambda: Path("paused").exists() and Path("paused").read_text())
        victim, folder = Path("paused").read_text().split(" ", 1)
        os.kill(int(victim), 9)
        assert "3/3 runs" in finish(servers[-1])
        servers.append(start("-m", "nichekit", *sweep[:-1], "endless", "--generations", 10**8))
        wait_for(lambda: any(Path("endless").glob("*/*/checkpoint/*.npz")))
        servers[-1].terminate()
        assert "Stopped" in finish(servers[-1], 143)
        (record,) = Path("endless").glob("*/*/run.json")
        assert json.loads(record.read_text())["status"] == "interrupted"
        with RunFolder(record.parent).locked():
            assert not any(Path("endless").glob(".wanted*"))
    finally:
        for server in servers:
            server.kill()
    nichekit(f"run {line} --seed {folder[-1]} --out alone")
    assert_same_run("alone", folder)


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    """A format-1 sweep of two algorithms on two sizes of sphere, with four seeds."""
    folder = shutil.copytree(ROOT / "tests/format-1/sweep", tmp_path_factory.mktemp("a") / "sweep")
    record = json.loads((folder / "sweep.json").read_text())
    for variant in record["variants"].values():
        variant["factors"]["algorithm"] = variant["factors"]["algorithm"].replace("ga", "=<b>$_{")
    (folder / "sweep.json").write_text(json.dumps(record))
    nichekit(f"report {folder}")
    return folder


@pytest.mark.slow
def test_the_tables_hold_each_run_and_compare_only_within_a_task(stored):
    summary, tests = table(stored / "summary.csv"), table(stored / "comparisons.csv")
    assert len(summary) == 16 and {row["algorithm"] for row in summary} == {"dns", "'=<b>$_{"}
    assert all(float(r["qd_score"]) == rows(stored / r["run"])[-1]["qd_score"] for r in summary)
    assert [(test["panel"], test["metric"]) for test in tests] == [
        (f"sphere.dimensions={size}", metric)
        for size in (2, 4)
        for metric in ("qd_score", "coverage", "max_fitness")
    ]
    assert (tests[0]["a12"], tests[0]["significant"]) == ("1.0", "True")
    assert float(tests[0]["p_holm"]) == pytest.approx(2 / 70)
    pictures = sorted((stored / "figures").iterdir())
    assert len(pictures) == 5 and all(file.read_bytes().startswith(b"%PDF") for file in pictures)


@pytest.mark.slow
def test_the_page_needs_no_network_and_shows_every_picture_in_chromium(stored, browser):
    page = (stored / "report.html").read_text(encoding="utf-8")
    assert "//" not in re.sub('"data:.*?"', "", page)
    probe = """<script>onload = () => document.body.innerText = 'widths ' +
        [...document.images].map(image => image.naturalWidth) + document.body.innerText</script>"""
    Path("page.html").write_text(page + probe, encoding="utf-8")
    shown = browser("page.html")
    widths = re.search(r"widths ([\d,]+)", shown)[1].split(",")
    assert len(widths) == 5 and min(map(int, widths)) > 500
    assert "is higher" in shown and "=&lt;b&gt;$_{" in shown and "Too few seeds" not in shown


def test_the_report_says_when_seeds_are_too_few_and_lists_what_is_missing(stored):
    folder = shutil.copytree(stored, Path("less"))
    for run in [*folder.glob("*=4/seed-*"), *folder.glob("*/seed-3")]:
        shutil.rmtree(run, ignore_errors=True)
    assert "at least 4 seeds" in nichekit("report less")
    page = (folder / "report.html").read_text(encoding="utf-8")
    assert "Too few seeds" in page and page.count("not started") == 10
    assert len(list((folder / "figures").iterdir())) == 2


@pytest.mark.slow
def test_a_format_1_sweep_gains_a_seed_under_the_defaults_that_it_was_made_with():
    old = shutil.copytree(ROOT / "tests/format-1/sweep", Path("old")) / "dns,sphere.dimensions=2"
    then = gin_files.read_settings(old / "config.gin")
    sizes = ("run.population_size", "run.batch_size", "run.generations", "projected.cells")
    line = "sweep sphere --each dns,ga --vary sphere.dimensions=2,4 --seeds 5 --index 4 --out old"
    nichekit(" ".join([line, *(f"-b {key}={then[key]}" for key in sizes)]))
    assert "dns.ties = 'strict'" in (old / "seed-4/config.gin").read_text()
    nichekit("report old")
    assert [(test["runs_a"], test["runs_b"]) for test in table("old/comparisons.csv")[::3]] == [
        ("5", "4"),
        ("4", "4"),
    ]
