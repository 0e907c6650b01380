from pathlib import Path

import pytest

from commands import nichekit
from nichekit.experiments import RunSpec
from nichekit_plugins.studies import folder, plan


def planned(each, vary):
    spec = RunSpec.from_command(["arm"])
    return plan.make_variants(spec, plan.parse_each(each), plan.parse_vary(vary), 1)


def listed(line):
    return [row.split(" ", 1)[1] for row in nichekit(f"sweep {line} --list").splitlines()]


def test_a_value_that_a_variant_does_not_use_does_not_multiply_it():
    assert listed("arm --each dns,ga --vary dns.ties=strict,older --seeds 1 -b run.seed=7") == [
        "dns,dns.ties=strict/seed-7",
        "dns,dns.ties=older/seed-7",
        "ga/seed-7",
    ]


def test_values_may_hold_commas_and_never_share_a_folder():
    vary = ["iso_line.bounds=(0,1),(0, 2),None", "run.competition=@ga(),@dns()"]
    variants = planned([], vary)
    assert len({variant.name.lower() for variant in variants}) == 6
    assert "iso_line.bounds = (0, 2)" in variants[2].experiment.saved.config


@pytest.mark.parametrize(
    ("study", "runs"),
    [
        ("maze_points --vary maze.points=30", 40),
        ("maze_points --each ga", 90),
        ("unsupervised", 30),
        ("k_ablation", 50),
        ("threshold_tuning --vary maze.points=2", 27),
        ("locomotion quick --each arm --seeds 5", 20),
    ],
)
@pytest.mark.slow
def test_the_bundled_studies_plan_and_the_command_overrides_their_axes(study, runs):
    assert len(listed(study)) == runs


def test_a_study_finds_files_beside_itself():
    Path("é").mkdir()
    Path("é/mine.gin").write_text("include 'dns'\ndns.k = 7")
    Path("é/study.gin").write_text("include 'arm'\nsweep.each = [['mine.gin', 'ga']]", "utf-16")
    assert listed("é/study.gin --seeds 1") == ["mine/seed-0", "ga/seed-0"]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("sweep arm --each dns,gaa", "Did you mean 'ga'"),
        ("sweep arm --vary dns.k=3,0", "dns.k must be a whole number"),
        ("sweep arm --vary dns.k", "name.parameter=V1,V2"),
        ("sweep arm ga --vary dns.k=1,2", "Nothing in this sweep uses dns.k"),
        ("sweep arm --vary run.seed=1,2", "--seeds"),
        ("sweep arm --seeds 0", "--seeds must be"),
        ("sweep arm --index 10", "jobs are 0 to 9"),
        ("sweep arm -b sweep.seed=3", "Did you mean 'seeds'"),
        ("sweep arm --index 1 --workers 1", "only one of"),
        ("run k_ablation", "Use `nichekit sweep`"),
    ],
)
def test_a_mistake_stops_the_sweep_before_it_starts(line, message):
    assert message in nichekit(f"{line} --out x", 2) and not Path("x").exists()


def test_a_variant_with_the_settings_of_an_earlier_one_is_that_one():
    first = folder.prepare(Path("x"), planned(["dns,ga"], []))
    second = folder.prepare(Path("x"), planned(["dns,ga"], ["dns.k=3,5"]))
    assert second[::2] == first
    assert [factors.get("dns.k") for factors, _ in folder.read_jobs(Path("x"))] == ["3", None, "5"]
