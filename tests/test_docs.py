"""Runs the manual's examples, page by page and in order.

A block that begins with `# file: NAME` is saved. Python is executed. In `bash` blocks the
`nichekit` commands run, shrunk. In `sh` blocks they take too long, so only their names and
settings are checked. Each run must finish, each result must improve, and no example may draw a
warning.
"""

import importlib.util
import json
import os
import re
import runpy
import shlex
from pathlib import Path

import click
import jax.numpy as jnp
import jupytext
import nbclient
import numpy as np
import pytest

import surface
from commands import ROOT, SMALL, nichekit
from nichekit import Result
from nichekit.cli import main
from nichekit.config import gin_files
from nichekit.hooks.registry import Registry

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
TUTORIALS = [page for page in PAGES if page.with_suffix(".ipynb").exists()]
META = "population_size=16 batch_size=8 inner_generations=4 candidates=4 imitation_steps=20"
SCORES = "qd_score", "coverage", "max_fitness"
SHRINK = {
    "run": SMALL,
    "sweep": f"{SMALL} --seeds 1 --workers 1",
    "resume": "--generations 30",
    "meta-train": " ".join(f"-b meta.{s}" for s in META.split()) + " --generations 0",
}


def blocks(page):
    return re.findall(r"^```(\w+)\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)


def commands(text):
    lines = text.replace("\\\n", " ").replace("$SLURM_ARRAY_TASK_ID", "0").splitlines()
    return [shlex.split(line, comments=True)[1:] for line in lines if line.startswith("nichekit ")]


def check_only(name, *arguments):
    given = main.get_command(click.Context(main), name).make_context(name, list(arguments)).params
    alternatives = [config for axis in given.get("each", ()) for config in axis.split(",")]
    registry = Registry()
    files = [rule for rule in given.get("rules", ()) if rule.endswith(".py")]
    configs = [c for c in (*given.get("configs", ()), *alternatives, *files) if "/" not in c]
    for statement in gin_files.read(configs, given.get("bindings", ()), registry):
        assert statement.name in {*registry.entries, "run", "sweep", "meta"}, statement


def assert_progress(value):
    """If an example has left a search's result, that has survivors and has improved."""
    if not isinstance(value, Result) or len(value.metrics["generation"]) < 2:
        return
    assert np.isfinite(value.population.fitness).all() and len(value.population.fitness)
    assert value.population.born.max() > 0, "No offspring has survived."
    if (score := value.metrics.get("qd_score")) is not None:
        assert any(value.metrics[name][-1] > value.metrics[name][0] for name in SCORES), score


@pytest.mark.parametrize("page", TUTORIALS, ids=lambda p: p.stem)
@pytest.mark.slow
def test_a_tutorial_is_its_notebook_which_ends_in_a_picture(page):
    notebook = jupytext.read(page.with_suffix(".ipynb"))
    written = [cell.source for cell in jupytext.read(page).cells]
    assert [cell.source for cell in notebook.cells] == written, "Run make notebooks"
    if page.stem == "text" and not importlib.util.find_spec("sentence_transformers"):
        pytest.skip("The extra `text` is not installed")
    for cell in notebook.cells:
        cell.source = re.sub(r"GENERATIONS = \d+", "GENERATIONS = 2", cell.source)
        cell.source = re.sub(r"TRIALS = \d+", "TRIALS = 100", cell.source)
    nbclient.NotebookClient(notebook, timeout=300).execute(
        env=os.environ | {"MPLBACKEND": "inline"}
    )
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", ())]
    assert "image/png" in outputs[-1]["data"]
    assert "2/2" in str(outputs) or "nichekit.run(" not in str(written)


def test_each_recipe_has_under_25_lines():
    assert max(text.count("\n") for _, text in blocks(ROOT / "docs/cookbook.md")) < 25


@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page) and page not in TUTORIALS], ids=lambda p: p.stem
)
@pytest.mark.reports
@pytest.mark.slow
def test_the_examples_work(page, caplog):
    names, warnings = {}, []
    for language, text in blocks(page):
        if saved := re.match(r"# file: (\S+)", text):
            Path(saved[1]).parent.mkdir(exist_ok=True)
            Path(saved[1]).write_text(text)
        elif language == "python":
            exec(compile(text, page.name, "exec"), names)
            for value in names.values():
                assert_progress(value)
        elif language == "bash":
            for words in commands(text):
                output = nichekit(f"{shlex.join(words)} {SHRINK.get(words[0], '')}")
                written = " and ".join(re.findall("^Wrote (.*)", output, re.M)).split(" and ")
                assert all(Path(path).exists() for path in written)
                warnings += re.findall("^Warning: (.*)", output, re.M)
        elif language == "sh":
            for words in commands(text):
                check_only(*words)
    warnings += [record.getMessage() for record in caplog.records if record.name == "nichekit"]
    assert not warnings
    for record in Path().rglob("run.json"):
        assert json.loads(record.read_text())["status"] == "finished", record


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.stem)
def test_every_link_leads_somewhere(page):
    prose = re.sub(r"^```.*?^```", "", page.read_text("utf-8"), flags=re.M | re.S)
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", prose):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text("utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w-]", "", h.lower().replace(" ", "-")) for h in headings]


def test_the_readme_lists_every_page():
    assert all(f"(docs/{page.name})" in PAGES[0].read_text("utf-8") for page in PAGES[1:])


def test_the_api_reference_lists_every_public_module():
    listed = re.findall(r"^::: (\S+)", (ROOT / "docs/api.md").read_text("utf-8"), re.M)
    assert set(listed) == {
        module.__name__ for module in surface.public_modules() if module.__all__
    } - {"nichekit.cli"}


@pytest.mark.slow
def test_the_results_show_what_their_runs_give():
    from benchmarks.manual import __main__ as maker

    for page in maker.PAGES:
        assert maker.page(page) == page.read_text("utf-8"), "Run python -m benchmarks.manual"


def test_the_example_rules_do_not_let_copies_of_the_best_take_over():
    names = runpy.run_path(str(ROOT / "examples/nichekit-shadow/nichekit_shadow/__init__.py"))
    exec(blocks(ROOT / "docs/plugins.md")[0][1], names)
    fitness, descriptors = jnp.array([1, 1, 1, 0.9]), jnp.array([[0.0], [0], [0], [1]])
    for rule in ("my_rule", "shadow"):
        scores = names[rule]()(fitness, descriptors)
        assert (scores[:3] > scores[3]).sum() == 1, rule
