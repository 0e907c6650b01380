import gc
import importlib.util
import inspect
import os
import shutil
import subprocess
import sys
import tempfile

import pytest
from hypothesis import settings

settings.register_profile("quick", derandomize=True, deadline=None, max_examples=60, database=None)
settings.load_profile("quick")
os.environ["MPLBACKEND"] = "agg"
# The tests already keep every core busy, so more threads would only wait for each other.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
gc.set_threshold(100_000, 20, 100)  # as the command does, since JAX makes many lasting objects


def pytest_addoption(parser):
    parser.addoption("--long", action="store_true", help="Run the long form of tests/randomised.")


def pytest_generate_tests(metafunc):
    """`@pytest.mark.cases(name, quick, long)` parametrises by one of two lists.

    `long` may be a function that returns its list, if that takes time to make.
    """
    for mark in metafunc.definition.iter_markers("cases"):
        name, quick, long = mark.args
        cases = long if metafunc.config.getoption("long") else quick
        metafunc.parametrize(name, cases() if callable(cases) else cases, ids=str)


def pytest_configure(config):
    # Workers and sub-processes share one compilation cache, which is not the user's.
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        cache = os.environ["JAX_COMPILATION_CACHE_DIR"] = tempfile.mkdtemp(prefix="nichekit-tests")
        config.add_cleanup(lambda: shutil.rmtree(cache, ignore_errors=True))
    os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0.1"


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


class NoPurityCheck:
    def finish(self, first, trace_again):
        pass


@pytest.fixture(autouse=True)
def without_what_few_tests_look_at(request, monkeypatch):
    """Unless a test has the mark `reports` or `purity`, runs draw no pages and trace only once."""
    if not importlib.util.find_spec("nichekit.experiments"):  # see laws/against_release.py
        return
    from nichekit.config.experiment import run

    if not request.node.get_closest_marker("reports"):
        names = inspect.signature(run).parameters
        defaults = dict(zip(names, run.__defaults__, strict=True)) | {"reports": False}
        monkeypatch.setattr(run, "__defaults__", tuple(defaults.values()))
    if not request.node.get_closest_marker("purity"):
        monkeypatch.setattr("nichekit.runs.purity.Check", NoPurityCheck)


@pytest.fixture
def install(tmp_path, monkeypatch):
    """Lays a package out on the path as pip would. A second call gives it another version."""
    site, packages = tmp_path / "site", []
    site.mkdir()
    monkeypatch.syspath_prepend(site)

    def install(package, source, version="1.0"):
        (info := site / f"{package}.dist-info").mkdir(exist_ok=True)
        (info / "METADATA").write_text(f"Name: {package}\nVersion: {version}\n")
        (info / "entry_points.txt").write_text(f"[nichekit]\nplugins = {package}\n")
        (site / f"{package}.py").write_text(source)
        packages.append(package)

    yield install
    for package in packages:
        sys.modules.pop(package, None)


@pytest.fixture
def browser(tmp_path):
    """From a page's path to its text, after Chromium has run it with no network."""

    def show(path):
        found = filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome")))
        command = [
            next(found, None) or pytest.skip("Chromium is not installed"),
            *("--headless", "--disable-background-networking", "--dump-dom"),
            *("--host-resolver-rules=MAP * ~NOTFOUND", f"--user-data-dir={tmp_path / 'browser'}"),
            *["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0),
            str(path),
        ]
        return subprocess.run(
            command, capture_output=True, text=True, timeout=120, check=True
        ).stdout

    return show


# Most of the suite's time is the compiler's. These hold the kernels' arithmetic, so they get the
# code that users get.
OPTIMISED = ("maze", "locomotion", "primitives", "analytic", "dns", "kernels", "devices", "runs")
# The older emitters take a third of the time, and the tests keep every core busy already.
QUICKER = {"xla_cpu_use_fusion_emitters": False, "xla_cpu_parallel_codegen_split_count": 1}


@pytest.fixture(scope="session")
def quicker():
    """Those options, if this XLA has them. Asking also makes it read XLA_FLAGS, once for all."""
    import jax

    try:
        jax.jit(lambda x: x + 1).lower(0).compile(QUICKER)
    except jax.errors.JaxRuntimeError:
        return {}
    return QUICKER


@pytest.fixture(autouse=True, scope="module")
def compiled_in_haste(request, quicker):
    import jax
    from jax._src import compiler

    hasty = request.path.stem.removeprefix("test_") not in OPTIMISED
    jax.config.update("jax_disable_most_optimizations", hasty)
    usual = compiler.get_compile_options

    def options(*args, env_options_overrides=None, **more):
        return usual(*args, env_options_overrides=quicker | (env_options_overrides or {}), **more)

    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("JAX_DISABLE_MOST_OPTIMIZATIONS", str(hasty))
        if hasty:
            flags = [f"--{name}={str(value).lower()}" for name, value in quicker.items()]
            patch.setenv("XLA_FLAGS", " ".join([os.environ.get("XLA_FLAGS", ""), *flags]).strip())
            patch.setattr(compiler, "get_compile_options", options)
        yield
