"""An edit anywhere in the user's code shows, and nothing else does."""

import pytest

import nichekit
from nichekit.store import walker

PRELUDE = """
import dataclasses, functools, types, jax, nichekit, rover
from flax import linen
def jaxed(g): return nichekit.function_task(lambda x: (g(x[0]), x), 2)
"""
HOST = "part = nichekit.host_task(lambda x: (x[0] * EDIT, x), 2, workers=0)"
EPISODES = "part = rover.task(reward=(lambda k: lambda state: k * state['reward'])(EDIT))"
SOURCES = [
    HOST,
    EPISODES,
    "def h(x): return h.k * x\nh.k = EDIT\npart = jaxed(h)",
    "import pandas\nt = pandas.DataFrame({'k': [EDIT]})\npart = jaxed(lambda x: t.k[0] * x)",
    "part = nichekit.host_task(len, nichekit.Objects(['EDIT']), workers=0)",
    "K = EDIT\npart = nichekit.host_operator(lambda x: x + K)",
    "K = EDIT\npart = nichekit.function_task(jax.jit(lambda x: (K * x[0], x)), 2)",
    "h = jax.grad(jax.vmap(lambda x: x * EDIT))\npart = jaxed(lambda x: h(x))",
    "h = functools.lru_cache(lambda: EDIT)\npart = jaxed(lambda x: h() * x)",
    "h = functools.partial(pow, EDIT)\npart = jaxed(lambda x: h(2) * x)",
    "c = types.SimpleNamespace(k=EDIT)\npart = jaxed(lambda x: c.k * x)",
    "@dataclasses.dataclass\nclass C:\n k: int = EDIT\npart = jaxed(lambda x: C().k * x)",
    "class A:\n @property\n def k(self): return EDIT\nclass B(A): pass\npart = jaxed(B)",
    "class A:\n @staticmethod\n def k(): return EDIT\npart = jaxed(lambda x: A.k() * x)",
    "import math\nh = [0, math.sin, math.cos][EDIT]\npart = jaxed(lambda x: h(1) * x)",
    "class P(linen.Module):\n def __call__(_, x): return EDIT * x\npart = rover.task(policy=P())",
    "from nichekit_plugins.competition import dns\npart = dns(k=EDIT)",
]


def digest(part):
    return walker.describe(part).digest


def made(source, edit):
    exec(PRELUDE + source.replace("EDIT", edit), names := {"__name__": "__main__"})
    return names["part"]


@pytest.mark.parametrize("source", SOURCES, ids=range(len(SOURCES)))
def test_an_edit_shows_and_a_comment_does_not(source):
    first, edited = (digest(made(source, edit)) for edit in "12")
    assert digest(made(f"# A remark\n{source}", "1")) == first != edited


@pytest.mark.parametrize("source", [HOST, EPISODES], ids=["host", "episodes"])
@pytest.mark.slow
def test_running_a_task_does_not_change_it(source):
    before = digest(task := made(source, "1"))
    nichekit.run(task, "ga", metrics=[], generations=1, population_size=4, batch_size=4, out="run")
    assert digest(task) == before


def test_an_edit_shows_in_a_module_that_is_imported_late(tmp_path, monkeypatch):
    found, source = [], "def part():\n import scipy.stats\n from late_module import K"
    for value in (1, 1, 20):
        (tmp_path / "late_module.py").write_text(f"K = {value}")
        monkeypatch.syspath_prepend(tmp_path)
        found.append(digest(made(source, "")))
    assert found[0] == found[1] != found[2]
