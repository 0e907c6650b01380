"""A run's pages come from a plugin, and anybody's outputs come the same way."""

import json
from pathlib import Path

import pytest

import nichekit
from commands import SMALL, finish, start
from commands import nichekit as command

OUTPUT = """
import nichekit

@nichekit.hookimpl
def nichekit_finish(result, folder):
    (folder / "mine.txt").write_text(f"{result.generation} {result.population.fitness.size}")
    return folder / "mine.txt"
"""
FAILING = OUTPUT.replace("    (folder", "    1 / 0\n    (folder")
SIZES = dict(population_size=8, batch_size=4, generations=20, metrics=[])


@pytest.mark.reports
def test_a_plugin_adds_an_output_though_another_fails(install):
    install("failing", FAILING)
    Path("mine.py").write_text(OUTPUT)
    said = command(f"run sphere mine.py {SMALL} --out out")
    assert "ZeroDivisionError" in said and "Wrote out/mine.txt" in said
    assert Path("out/mine.txt").read_text() == "20 16" and Path("out/report.html").exists()
    assert json.loads(Path("out/run.json").read_text())["status"] == "finished"


def test_outputs_can_be_left_for_later():
    Path("mine.py").write_text(OUTPUT)
    nichekit.run(["sphere", "mine.py"], out="out", reports=False, **SIZES)
    assert not [*Path("out").glob("*.html"), *Path("out").glob("*.txt")]
    command("report out")
    assert Path("out/mine.txt").read_text() == "20 8" and Path("out/explore.html").exists()


def test_a_plugin_can_replace_one_view_and_pass_the_other_on(install):
    hook = "def nichekit_view(view, result): return result.title if view == 'plot' else None"
    install("views", f"import nichekit\n@nichekit.hookimpl\n{hook}")
    result = nichekit.run("sphere", **SIZES)
    assert result.plot() == "sphere-dns" and "<canvas" in result.explore().html


def test_a_run_that_was_stopped_is_not_saved_as_finished():
    def stop(row):
        if row["generation"] == 10:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt) as caught:
        nichekit.run("sphere", observers=[stop], **SIZES)
    record = json.loads((caught.value.folder / "run.json").read_text())
    assert (record["status"], record["generation"]) == ("interrupted", 10)


def test_help_lists_the_commands_of_studies_without_loading_jax():
    script = """if True:
        import sys
        from nichekit.cli import main
        main(["--help"], standalone_mode=False)
        assert "jax" not in sys.modules"""
    listed = finish(start("-c", script))
    assert all(f"\n  {name} " in listed for name in ("run", "sweep", "report", "reevaluate"))
