import os
import zlib
from pathlib import Path

import pytest
import zstandard

from commands import finish, start
from nichekit import UserError
from nichekit.machine import cache, limits, shell

GROUPS = {
    "v2": {
        "proc/self/cgroup": "0::/slurm/job/step",
        "sys/fs/cgroup/slurm/job/memory.max": "2000000000",
        "sys/fs/cgroup/slurm/job/step/memory.max": "max",
        "sys/fs/cgroup/slurm/cpu.max": "250000 100000",
    },
    "v1": {
        "proc/self/cgroup": "4:memory:/job\n3:cpu,cpuacct:/job",
        "sys/fs/cgroup/memory/job/memory.limit_in_bytes": "2000000000",
        "sys/fs/cgroup/cpu,cpuacct/job/cpu.cfs_quota_us": "300000",
        "sys/fs/cgroup/cpu,cpuacct/job/cpu.cfs_period_us": "100000",
        "sys/fs/cgroup/cpu,cpuacct/cpu.cfs_quota_us": "-1",
        "sys/fs/cgroup/cpu,cpuacct/cpu.cfs_period_us": "100000",
    },
}


@pytest.mark.parametrize("version", GROUPS)
def test_a_batch_jobs_limits_are_found_and_shared_among_workers(version, tmp_path, monkeypatch):
    for name, text in GROUPS[version].items():
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).write_text(text + "\n")
    monkeypatch.setattr(limits, "_ROOT", tmp_path)
    monkeypatch.setattr("os.sched_getaffinity", lambda pid: set(range(64)))
    assert limits.core_count() == 3
    limits.memory(1.9e9, "This")
    with pytest.raises(UserError, match=r"there is 2\.0 GB"):
        limits.memory(2.1e9, "This")
    monkeypatch.setenv("NICHEKIT_WORKERS", "4")
    with pytest.raises(UserError, match=r"0\.5 GB for each of 4 workers"):
        limits.memory(1.9e9, "This")
    limits.device_memory(39e9, "This", 80e9, devices=2)
    with pytest.raises(UserError, match=r"20\.0 GB for each of 4 workers"):
        limits.device_memory(39e9, "This", 80e9, devices=1)


def test_the_cache_loses_what_was_cut_short_and_what_it_has_no_room_for(tmp_path):
    entry = zlib.compress(os.urandom(1000))
    files = {"new": entry, "cut": entry[:-9], "empty": b"", "older": entry, "oldest": entry}
    for name, data in files.items():
        Path(f"{name}-cache").write_bytes(data)
    cache.tidy(tmp_path)
    assert sorted(path.name for path in tmp_path.glob("*-cache")) == [
        "new-cache",
        "older-cache",
        "oldest-cache",
    ]
    for age, name in enumerate(("oldest", "older", "new")):
        os.utime(f"{name}-cache", (age, age))
    cache.trim(tmp_path, 2.5 * len(entry))
    assert sorted(path.name for path in tmp_path.glob("*-cache")) == ["new-cache", "older-cache"]


def test_an_entry_of_zstandard_gains_the_checksum_that_shows_later_damage(tmp_path):
    content, path = os.urandom(1000), Path("one-cache")
    path.write_bytes(zstandard.compress(content))
    cache.tidy(tmp_path)
    sealed = path.read_bytes()
    assert zstandard.decompress(sealed) == content
    path.write_bytes(sealed[:500] + bytes([sealed[500] ^ 1]) + sealed[501:])
    cache.tidy(tmp_path)
    assert not path.exists()


@pytest.mark.slow
def test_each_processor_has_a_cache_of_its_own_and_a_full_disk_stops_no_run():
    script = """if True:
        import resource, sys, jax
        from nichekit.machine import cache
        cache._processor_name = lambda: sys.argv[1]
        resource.setrlimit(resource.RLIMIT_FSIZE, (int(sys.argv[2]),) * 2)
        cache.switch_on(), cache.switch_on()
        print(jax.jit(lambda x: x + 1)(1))"""
    variables = {
        "JAX_COMPILATION_CACHE_DIR": "cache",
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    for processor, room in (("old", 100), ("old", -1), ("new", -1)):
        assert finish(start("-c", script, processor, room, **variables)).splitlines()[-1] == "2"
    entries = list(Path("cache").rglob("*-cache"))
    assert sorted(str(path.parent) for path in entries) == ["cache/new", "cache/old"]
    assert all(cache._with_checksum(path.read_bytes()) for path in entries)


def test_each_worker_takes_a_device_of_its_own_and_preallocates_nothing(tmp_path):
    script = """if True:
        import os, jax
        from nichekit_plugins.studies import devices
        locks = []
        for _ in range(3):  # as three processes would
            locks.append(devices.take_one.__wrapped__())
            print(jax.numpy.zeros(1).device.id, end=" ")
        print(os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"])"""
    variables = {
        "XLA_FLAGS": "--xla_force_host_platform_device_count=2",
        "XDG_CACHE_HOME": str(tmp_path),
    }
    assert finish(start("-c", script, **variables)) == "0 1 0 false\n"


@pytest.mark.parametrize(("system", "quote"), [("posix", "'"), ("nt", '"')])
def test_a_printed_command_suits_the_systems_shell(system, quote):
    assert (
        shell.command_line(["nichekit", "my runs&co"], system)
        == f"nichekit {quote}my runs&co{quote}"
    )
