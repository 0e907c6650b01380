import re
from pathlib import Path

import gin
import jax
import pytest

from commands import ROOT, finish, nichekit, start
from nichekit.experiments import RunSpec
from nichekit.hooks.registry import Registry
from nichekit_plugins import policy_gradients


def config(*configs, bindings=()):
    saved = RunSpec.from_command(configs, bindings).build().saved
    saved.warn_of_unused()
    return saved.config


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("mase dns", "no config named 'mase'. Did you mean 'maze'"),
        ("maze nowhere/x.gin", "x.gin does not exist"),
        ("maze absent.py", "absent.py cannot be read"),
        ("dns", "No config chooses a task"),
        ("maze -b dsn.k=3", "named 'dsn'. Did you mean 'dns'"),
        ("maze -b maze.point=3", "no parameter 'point'. Did you mean 'points'"),
        ("maze -b run.competition=@dnss()", "Did you mean 'dns'"),
        ("maze -b run.competition=@dns", r"Write @dns\(\)"),
        ("maze -b run.competition=@maze()", "run.competition is of the wrong kind"),
        ("maze -b dns.k=0", "-b 'dns.k=0': dns.k must be a whole number of at least 1, not 0"),
        ("maze -b dns.k=True", "dns.k must be"),
        ("maze -b dns.k=%K", "no macro %K"),
        ("maze -b dns.k", "Write name.parameter = value"),
        ("maze -b 'dns.k=(3'", "Write name.parameter = value"),
        ("maze -b dns.ties=older", "quotes round text"),
        ("maze -b \"maze.layout='snak'\"", "Did you mean 'snake'"),
        ("maze -b maze.hidden=8", "maze.hidden must list"),
        ("maze -b iso_line.iso_sigma=-1", "iso_sigma must be"),
        ("maze -b run.population_size=-5", "run.population_size must be"),
        ("maze -b run.log_every=0", "run.log_every must be"),
        ("maze --generations -1", "run.generations must be"),
        ("maze --seed -1", "run.seed must be"),
        ("maze -b run.population_size=500000000", r"would need about [\d,.]+ GB"),
        ("maze -b run.population_size=1000000000000", r"would need about [\d,.]+ GB"),
        ("maze -b maze.steps=1000000000", r"would need about [\d,.]+ GB"),
        ("maze -b maze.points=10000000000", r"would need about [\d,.]+ GB"),
        ("sphere -b sphere.dimensions=1000000000", r"would need about [\d,.]+ GB"),
        ("sphere -b projected.cells=1000", "Use 961 or 1024"),
        ("maze map_elites_optimistic -b projected.cells=9", "Make projected.cells equal"),
    ],
)
@pytest.mark.slow
def test_a_mistake_is_named_before_anything_is_compiled_or_written(arguments, message, caplog):
    with jax.log_compiles():
        output = nichekit(f"run {arguments}", 2)
    assert re.search(message, output), output
    assert len(output.splitlines()) == 1
    assert "Compiling" not in caplog.text
    assert not list(Path().iterdir())


@pytest.mark.parametrize("line", ["dns.k = 0", "dns.kk = 1", "dns.k 1", "include 'absent.gin'"])
def test_a_mistake_in_a_file_gives_the_file_and_the_line(line):
    Path("inner.gin").write_text(f"# first\n\n{line}\n")
    Path("outer.gin").write_text("include 'inner.gin'")
    assert "inner.gin, line 3: " in nichekit("run sphere outer.gin", 2)


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_files_work_as_people_save_them(encoding, newline):
    (folder := Path("études/mes réglages")).mkdir(parents=True)
    files = {"a.gin": "# café\ninclude 'sphere'\ninclude 'b.gin'", "b.gin": "dns.k = 7  # señal\n"}
    for name, text in files.items():
        (folder / name).write_text(text, encoding=encoding, newline=newline)
    Path("b.gin").write_text("dns.k = 1")
    assert config(str(folder / "a.gin")) == config("sphere", bindings=["dns.k=7"])


def test_a_code_page_is_refused_where_it_would_be_a_guess():
    Path("a.gin").write_text("\ninclude 'réglages.gin'", encoding="cp1252")
    assert "a.gin, line 2: this is not UTF-8" in nichekit("run a.gin", 2)


def test_a_file_that_includes_itself_is_refused():
    Path("a.gin").write_text("include 'a.gin'")
    assert "includes itself" in nichekit("run a.gin", 2)


def test_later_settings_win_and_none_leaks_into_the_next_run():
    Path("a.gin").write_text("K = 9\ndns.k = %K\nrun.seed = 5")
    text = config("sphere", "ga", "a.gin", "dns", bindings=["run.seed=6"])
    assert all(line in text for line in ("K = 9", "run.seed = 6", "run.competition = @dns()"))
    assert "dns.k = 3" in config("sphere", "dns")
    assert not gin.config_str()


def test_only_the_users_unused_bindings_are_reported(caplog):
    used = ["run.competition=@a/dns()", "a/dns.k=4", "dns.ties='older'"]
    config("sphere", "quick", bindings=[*used, "b/dns.k=5", "maze.points=3", "SPARE=1"])
    assert re.findall(r"uses (\S+)\.\n", caplog.text) == ["b/dns.k", "maze.points", "SPARE"]


@pytest.mark.parametrize(
    "name", [p.stem for p in Registry().configs.values() if p.parent.name == "algorithms"]
)
@pytest.mark.slow
def test_every_algorithm_config_saves_a_config_that_rebuilds_itself(name):
    task = "pendulum" if name in policy_gradients.__all__ else "maze"
    saved = RunSpec.from_command([task, name, "quick"]).build().saved
    saved.write(Path())  # with any file that it names
    assert config("config.gin") == saved.config


@pytest.mark.slow
def test_the_callers_own_gin_state_is_as_it_was():
    script = """if True:
        import gin, shutil, sys, nichekit
        @gin.configurable
        def mine(x=0): return x
        @gin.configurable
        def run(x=0): return x
        gin.parse_config("mine.x = 7\\nrun.x = 8")
        gin.finalize()
        with gin.config_scope("outer"):
            nichekit.load(sys.argv[1])
        print(mine(), gin.get_configurable("run")(), end=" ")
        print(gin.config_is_locked(), "dns" in gin.config._REGISTRY)"""
    assert finish(start("-c", script, ROOT / "tests/format-1/run-arm")) == "7 8 True False\n"
