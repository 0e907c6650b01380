import shutil
from pathlib import Path

import numpy as np

from nichekit.experiments import RunSpec

RULE = """
from __future__ import annotations
from pathlib import Path
import nichekit
from my_tools import SIGN

def mine(scale: Path | None = None):
    from my_package.inner import SHIFT
    return lambda fitness, descriptors: SIGN * float(Path(scale).read_text()) * fitness + SHIFT

@nichekit.hookimpl
def nichekit_competitions(): return {"mine": mine}
"""


def score(built):
    return built.loop.competition.compete((), None, np.ones(1), None)[0][0]


def test_each_local_rule_gets_its_own_neighbours_and_takes_them_along():
    for name, sign in (("one", 1), ("two", -1)):
        Path(name, "my_package").mkdir(parents=True)
        Path(name, "my_package/__init__.py").touch()
        Path(name, "my_package/inner.py").write_text(f"SHIFT = {10 * sign}")
        Path(name, "my_tools.py").write_text(f"SIGN = {sign}")
        Path(name, "scale.txt").write_text("2")
        Path(name, "rule.py").write_text(RULE)
        built = RunSpec.from_command(
            ["arm", f"{name}/rule.py"], [f"mine.scale='{name}/scale.txt'"]
        ).build()
        assert score(built) == 12 * sign
        built.saved.write(Path(f"saved-{name}"))
    for name, sign in (("one", 1), ("two", -1)):
        shutil.rmtree(name)
        assert score(RunSpec.from_command([f"saved-{name}/config.gin"], []).build()) == 12 * sign
