"""Finds the installed packages that a run depends on, and how they differ from a stored run's."""

import ast
import contextlib
import importlib.metadata
import json
import platform
import sys
from collections.abc import Iterable, Mapping
from pathlib import Path

from nichekit.engine.errors import UserError
from nichekit.files import run_layout, text

ALWAYS_RECORDED = ("nichekit", "jax", "jaxlib", "numpy", "flax", "optax", "brax", "kheperax")


def versions(packages: Iterable[str]) -> dict[str, str]:
    """The version of each of these packages that is installed. `python` is Python's own."""
    found = {}
    for package in packages:
        with contextlib.suppress(importlib.metadata.PackageNotFoundError):
            is_python = package == "python"
            found[package] = (
                platform.python_version() if is_python else importlib.metadata.version(package)
            )
    return found


def changes(recorded: Mapping[str, str]) -> list[str]:
    """Says of each recorded package that is now missing or has another version how it differs."""
    now = versions(recorded)
    return [
        f"{name} {then}, " + (f"not {now[name]}" if name in now else "which is not installed")
        for name, then in recorded.items()
        if now.get(name) != then
    ]


def missing_in(folder: Path) -> list[str]:
    """The packages, with their versions, that were installed for the runs there and now are not."""
    seeds = folder.glob(f"*/{run_layout.RECORD}") if (folder / run_layout.CONFIG).exists() else ()
    record = next(iter([*folder.glob(run_layout.RECORD), *seeds]), None)
    with contextlib.suppress(UserError, ValueError, KeyError):
        recorded = json.loads(text.read_text(record))["versions"] if record else {}
        return [f"{name} {recorded[name]}" for name in sorted(recorded.keys() - versions(recorded))]
    return []


def imported_by(files: Mapping[str, bytes]) -> set[str]:
    """The installed packages that the Python files among these import."""
    modules = set()
    for name, data in files.items():
        if name.endswith(".py"):
            with contextlib.suppress(UserError, SyntaxError):
                for node in ast.walk(ast.parse(text.decode_source(data, Path(name)))):
                    if isinstance(node, ast.Import):
                        modules |= {alias.name for alias in node.names}
                    elif isinstance(node, ast.ImportFrom) and node.module and not node.level:
                        modules.add(node.module)
    tops = {module.partition(".")[0] for module in modules} - sys.stdlib_module_names
    others = [top for top in tops if not top.startswith(ALWAYS_RECORDED)]
    by_module = importlib.metadata.packages_distributions() if others else {}  # which is slow
    return {package for top in others for package in by_module.get(top, ())}
