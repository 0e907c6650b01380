import re
from pathlib import Path

import pytest

import nichekit as library
from commands import ROOT, SMALL, nichekit, rows
from nichekit.commands import Journal
from nichekit.hooks.registry import HOOKS

RULE = """
import nichekit

def my_rule(strength=1.0):
    "Fitness, scaled."
    return lambda fitness, descriptors: strength * fitness

@nichekit.hookimpl
def nichekit_competitions():
    return {"my_rule": my_rule}
"""


def test_entry_points_of_the_same_name_all_load_and_are_listed(install):
    install("first", RULE)
    install("second", RULE.replace("my_rule", "your_rule"))
    listing = nichekit("plugins")
    assert "my_rule (first): Fitness, scaled.\n      strength=1.0" in listing
    assert "your_rule (second)" in listing
    assert re.search(r"dns \(nichekit\): Dominated.*\n +k=3, ties='older'", listing)


@pytest.mark.parametrize(
    "source",
    [
        "import absent_package",
        RULE.replace('    return {"my', '    import absent_package\n    return {"my'),
    ],
)
@pytest.mark.reports
@pytest.mark.slow
def test_a_plugin_that_fails_to_import_is_named_and_stops_nothing(install, source):
    install("broken", source)
    output = nichekit(f"run sphere dns {SMALL}")
    assert re.search(
        "Warning: The plugin 'plugins' of broken failed to import.*absent_package", output
    )
    assert "Wrote" in output


@pytest.mark.parametrize(
    ("source", "message"),
    [
        (RULE.replace("competitions", "competition"), "Did you mean 'nichekit_competitions'"),
        (RULE.replace("nichekit_competitions", "competitions"), "not a hook"),
        (RULE.replace("@nichekit.hookimpl", ""), "without `@nichekit.hookimpl`"),
        (RULE.replace('"my_rule"', '"dns"'), "'dns', which nichekit has taken"),
        (RULE.replace('"my_rule"', '"my-rule"'), "only ASCII letters"),
        (RULE.replace('{"my_rule": my_rule}', "[my_rule]"), "must return {name: function}"),
        (RULE + "@nichekit.hookimpl\ndef nichekit_observe(row=None): pass", "a default"),
        (RULE + "@nichekit.hookimpl\ndef nichekit_observe(rows): pass", "faulty hook"),
    ],
)
def test_a_faulty_plugin_is_named_with_its_fault(install, source, message):
    install("faulty", source)
    output = nichekit("plugins", 2)
    assert "The plugin faulty" in output and message in output


def test_nan_scores_stop_the_run_and_name_the_plugin():
    Path("rule.py").write_text(RULE.replace("strength * fitness", "fitness / fitness.std()"))
    assert re.search(
        "competition 'my_rule'.*NaN", nichekit(f"run sphere rule.py {SMALL} --out a", 2)
    )
    assert '"failed"' in Path("a/run.json").read_text()


def test_a_local_file_is_kept_with_the_run_that_it_is_part_of():
    Path("rule.py").write_text(RULE, encoding="utf-16")
    nichekit(f"run sphere rule.py -b my_rule.strength=-1 {SMALL} --out a")
    Path("rule.py").unlink()
    nichekit("run a/config.gin --out b")
    assert rows("a") == rows("b")
    assert rows("a")[-1]["max_fitness"] < rows("a")[0]["max_fitness"]


@pytest.mark.reports
@pytest.mark.slow
def test_a_plugin_can_use_every_hook(install, tmp_path):
    (tmp_path / "site/configs").mkdir()
    (tmp_path / "site/configs/mine.gin").write_text(
        "run.task = @line()\nrun.encoder = @head()\nrun.observers = [@printer()]"
    )
    source = """
import pathlib, click, jax, nichekit
def line(): return nichekit.function_task(lambda x: (x[0], x, {"observations": x}), 2)
def head(): return nichekit.Encoder(init=lambda key, context: (), encode=lambda state, x: x[:, :1],
                                    due=lambda generation: False, train=lambda state, *_: state)
class Printer:
    @nichekit.hookimpl
    def nichekit_observe(self, row): print("listed", row["generation"])
@nichekit.hookimpl
def nichekit_tasks(): return {"line": line}
@nichekit.hookimpl
def nichekit_encoders(): return {"head": head}
@nichekit.hookimpl
def nichekit_reproductions():
    return {"fresh": lambda: lambda key, _, n: jax.random.uniform(key, (n, 2))}
@nichekit.hookimpl
def nichekit_metrics():
    return {"census": lambda: lambda population: {"heads": population.alive.sum()}}
@nichekit.hookimpl
def nichekit_samplings(): return {"half": lambda: nichekit.Sampling(offspring=lambda n: n // 2)}
@nichekit.hookimpl
def nichekit_observers(): return {"printer": Printer}
@nichekit.hookimpl
def nichekit_observe(row, folder, final): print("always", row["generation"], folder, final)
@nichekit.hookimpl
def nichekit_finish(result, folder):
    (folder / "best.txt").write_text(f"{result.generation} {len(result.history)}")
    return folder / "best.txt"
@nichekit.hookimpl
def nichekit_view(view, result): return result.title if view == "explore" else None
@nichekit.hookimpl
def nichekit_select(result, count): return range(count)
@nichekit.hookimpl
def nichekit_gallery(result, draw): return [draw(one.genotype) for one in result]
@nichekit.hookimpl
def nichekit_report(folder, title):
    (folder / "title.txt").write_text(title)
    return folder / "title.txt"
@nichekit.hookimpl
def nichekit_config_folders(): return [pathlib.Path(__file__).parent / "configs"]
@nichekit.hookimpl
def nichekit_commands():
    return {"say-hello": click.Command("say-hello", callback=lambda: print("hello"))}
@nichekit.hookimpl
def nichekit_former_defaults(): return {"my_rule.strength": 2.0}
@nichekit.hookimpl
def nichekit_defaults(): return {"reproduction": "fresh", "unbounded_metric": "census"}
"""
    assert all(f"def {hook}(" in RULE + source for hook in HOOKS)
    install("everything", RULE + source)
    output = nichekit("run mine my_rule half --generations 10 --out a")
    assert rows("a")[-1]["evaluations"] == 11 * 128
    assert all(line in output for line in ("always 0 a False", "always 10 a True", "listed 10"))
    assert rows("a")[-1]["heads"] == 1024
    assert output.endswith("Wrote a/report.html\nWrote a/best.txt\n")
    assert Path("a/best.txt").read_text() == "10 2"
    assert library.load("a").explore() == "line-my_rule" and library.load("a").plot("a.png").axes
    assert library.load("a").gallery(len) == [2] * 12
    Journal(Path("a")).report("Mine", {}, {})
    assert Path("a/title.txt").read_text() == "Mine"
    assert "run.reproduction = @fresh()" in Path("a/config.gin").read_text()
    Path("a/config.gin").write_text(
        Path("a/config.gin").read_text().replace("my_rule.strength = 1.0", "")
    )
    nichekit("resume a --generations 11")
    assert "my_rule.strength = 2.0" in Path("a/config.gin").read_text()
    assert nichekit("say-hello") == "hello\n"


@pytest.mark.parametrize("hook", HOOKS)
def test_every_hook_is_documented(hook):
    assert f"| `{hook}(" in (ROOT / "docs/hooks.md").read_text()
