"""Machine code that is damaged, stale, foreign or not to be had never gives a wrong result."""

import ctypes
import shutil
from pathlib import Path

import pytest

from commands import finish, start
from nichekit.machine import xla_ffi
from nichekit_plugins.geometry.compiled import cache

SEARCH = """if True:
    import numpy as np
    from nichekit_plugins.competition import dominated_novelty
    from nichekit_tasks import simd
    line = np.arange(40.0)
    print([float(dominated_novelty(line[:n], line[:n, None], 1)[:-1].max()) for n in (30, 40)])
    print(simd.vmap(lambda x: 2 * x, always=True)(line)[-1])"""


@pytest.mark.parametrize(
    ("trouble", "warnings"),
    [
        ("import sys; sys.modules['numba'] = sys.modules['llvmlite'] = None", 2),
        ("import os; os.environ['NUMBA_DISABLE_JIT'] = '1'", 1),
        ("from nichekit.machine import xla_ffi; xla_ffi._NEWEST = (0, 0)", 2),
    ],
    ids=["not installed", "switched off", "refused by XLA"],
)
@pytest.mark.slow
def test_without_compiled_code_jax_does_the_work_and_that_is_said_once(trouble, warnings):
    lines = finish(start("-c", f"{trouble}\n{SEARCH}")).splitlines()
    assert "[1.0, 1.0]" in lines and lines[-1] == "78.0"
    assert sum("which is slower" in line for line in lines) == warnings


def test_a_handler_states_the_version_that_it_was_written_for():
    api, metadata, extension, frame = ((ctypes.c_uint64 * 32)() for _ in range(4))
    api[4], extension[1], extension[3] = 9, 1, ctypes.addressof(metadata)
    frame[1], frame[2] = ctypes.addressof(extension), ctypes.addressof(api)
    xla_ffi._handle(None, ctypes.addressof(frame))
    assert divmod(metadata[3], 2**32) == (5, 0)


@pytest.mark.slow
def test_numbas_code_is_keyed_by_every_source_and_the_processor_and_survives_damage():
    shutil.copy(cache.__file__, "kept.py")
    Path("other.py").write_text("FACTOR = 2\n")
    Path("kernels.py").write_text(
        "import numba, kept\nfrom other import FACTOR\n"
        "times = kept.with_disk_cache(numba.njit(lambda x: FACTOR * x))\n"
        "print(times(3), sum(times.stats.cache_hits.values()))"
    )

    def run(before="", **variables):
        script = f"{before}\nimport kernels"
        return finish(start("-B", "-c", script, NUMBA_CACHE_DIR="cache", **variables)).split()

    quota = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (512, 512))"
    assert [run(quota), run(), run()] == [["6", "0"], ["6", "0"], ["6", "1"]]
    (entry,) = (path for path in Path("cache").rglob("*") if path.is_file())
    whole = entry.read_bytes()
    for damaged in (b"", whole[:900] + bytes(8 * [255]) + whole[908:]):
        entry.write_bytes(damaged)
        assert run() == ["6", "0"]
    assert run() == ["6", "1"]
    assert run(NUMBA_CPU_NAME="generic") == ["6", "0"]
    Path("other.py").write_text("FACTOR = 5\n")
    assert run() == ["15", "0"]
