"""Prints the benchmarks' tables for this machine. Run nothing else meanwhile."""

import argparse
import importlib
import os
import platform

import jax

from nichekit.config import packages

ON_A_CPU = (
    "maze",
    "dns",
    "scaling",
    "unchanged",
    "same_results",
    "startup",
    "incremental",
    "generation",
    "competitions",
    "runs",
    "host",
    "strategies",
    "peers",
    "locomotion",
    "engine",
    "simulators",
    "explorer",
    "launches",
    "defaults",
    "adaptive",
    "screened",
    "adaptation",
)
NAMES = (*ON_A_CPU, "jax_versions", "gpu")


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    parser.add_argument(
        "names", nargs="*", help=f"of {', '.join(NAMES)}; by default all but the last two"
    )
    names = parser.parse_args().names or ON_A_CPU
    if unknown := set(names) - set(NAMES):
        parser.error(f"no benchmark is named {unknown.pop()}; choose from {', '.join(NAMES)}")
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # its children need the card
    jax.config.update("jax_enable_compilation_cache", False)  # compile times are reported
    versions = packages.versions(
        ["nichekit", "jax", "numpy", "scipy", "ribs", "qdax", "kheperax", "brax"]
    )
    print(f"{jax.devices()[0].device_kind}, {os.cpu_count()} cores, {platform.machine()}")
    print(f"Python {platform.python_version()},", ", ".join(map(" ".join, versions.items())))
    for name in names:
        importlib.import_module(f"benchmarks.{name}").main()


if __name__ == "__main__":
    main()
