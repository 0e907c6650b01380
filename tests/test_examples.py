import re
import runpy
import shlex
import zipfile

import pytest

from commands import ROOT, SMALL, finish, rows, start


@pytest.mark.parametrize("script", sorted((ROOT / "examples").glob("*.py")), ids=lambda p: p.stem)
@pytest.mark.slow
def test_each_script_runs_and_improves(script, capsys):
    runpy.run_path(str(script))
    before, after = re.search(r": (\S+) to (\S+)$", capsys.readouterr().out).groups()
    assert float(after) > float(before)


def pip(*arguments):
    finish(start("-m", "pip", *arguments, "--quiet", "--no-deps", "--no-build-isolation"))


@pytest.mark.slow
def test_the_example_plugin_installs_and_runs_by_name(tmp_path):
    pip("install", ROOT / "examples/nichekit-shadow", "--target", "site")
    script = "import sys; from commands import nichekit; [print(nichekit(a)) for a in sys.argv[1:]]"
    lines = ["plugins", "check shadow", f"run arm short_shadow {SMALL} --out run"]
    output = finish(start("-c", script, *lines, PYTHONPATH=f"{tmp_path / 'site'}:{ROOT / 'tests'}"))
    assert "shadow (nichekit-shadow): Minus the shade" in output and "radius=0.05" in output
    assert "shadow.radius = 0.01" in (tmp_path / "run/config.gin").read_text()
    assert rows("run")[-1]["qd_score"] > rows("run")[0]["qd_score"]


def test_the_wheel_holds_every_file_of_the_four_packages(tmp_path):
    pip("wheel", *shlex.split("--wheel-dir dist"), ROOT)
    (wheel,) = (tmp_path / "dist").iterdir()
    files = {
        file.relative_to(ROOT / folder).as_posix()
        for folder in ("core", "plugins", "tasks", "gin_configs")
        for file in (ROOT / folder).rglob("*.*")
        if "__pycache__" not in file.parts
    }
    assert "nichekit_configs/quick.gin" in files and wheel.name.endswith("py3-none-any.whl")
    assert files <= set(zipfile.ZipFile(wheel).namelist())
