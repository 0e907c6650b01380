"""Distinguishes the user's code from libraries, and serialises its bytecode for hashing."""

import contextlib
import dis
import functools
import hashlib
import importlib.util
import inspect
import re
import site
import sys
import sysconfig
import types
from collections.abc import Iterator
from pathlib import Path
from typing import Any

_BUILT_IN = ("nichekit", "nichekit_plugins", "nichekit_tasks")


def is_built_in_module(module: str) -> bool:
    """Whether the module is part of nichekit, its plugins or its tasks."""
    return module.partition(".")[0] in _BUILT_IN


@functools.cache
def is_users_module(module: str | None) -> bool:
    """Whether the module is a script, a notebook, or any other that is not installed."""
    name = (module or "__main__").partition(".")[0]
    if name in _BUILT_IN or name in sys.stdlib_module_names:
        return False
    if name == "__main__":
        return True
    # One that was loaded from its path may share its first name with an installed package.
    file = getattr(sys.modules.get(module or ""), "__file__", None)
    return not any(map(_is_installed, [Path(file)] if file else _locations(name)))


def is_users_function(value: Any) -> bool:
    return inspect.isfunction(value) and is_users_module(value.__globals__.get("__name__"))


def function_text(function: Any) -> str:
    """The function's bytecode and constants, and digests of the modules that it imports late."""
    codes = list(_nested_codes(function.__code__))
    imported = [digest for code in codes for digest in _imported_digests(code)]
    return "".join([*map(_code_text, codes), *imported])


def globals_used(function: Any) -> dict[str, Any]:
    """The global variables that the function, or one defined inside it, may read.

    One that looks names up as it runs may also call any function beside it.
    """
    known, names = function.__globals__, names_used(function)
    if not names.isdisjoint(("globals", "eval", "exec")):
        names |= {name for name, value in known.items() if is_users_function(value)}
    return {name: known[name] for name in sorted(names & known.keys())}


def names_used(function: Any) -> set[str]:
    """The names of the globals and attributes in the function's code."""
    return {name for code in _nested_codes(function.__code__) for name in code.co_names}


def _locations(name: str) -> list[Path]:
    """A top-level module's file, or a package's folders, found without importing it."""
    with contextlib.suppress(ImportError, ValueError):
        if spec := importlib.util.find_spec(name):
            return [Path(x) for x in spec.submodule_search_locations or [spec.origin or ""] if x]
    return []


def _is_installed(path: Path) -> bool:
    homes = [*site.getsitepackages(), site.getusersitepackages(), sysconfig.get_path("purelib")]
    return any(map(path.is_relative_to, homes))


def _imported_digests(code: types.CodeType) -> Iterator[str]:
    """A digest of each of the user's files that this code imports as it runs."""
    for step in dis.get_instructions(code):
        if step.opname == "IMPORT_NAME" and step.argval and is_users_module(step.argval):
            for place in _locations(step.argval.partition(".")[0]):
                for file in sorted(place.rglob("*.py")) if place.is_dir() else [place]:
                    yield hashlib.sha256(file.read_bytes()).hexdigest()


def _nested_codes(code: types.CodeType) -> Iterator[types.CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _nested_codes(constant)


def _code_text(code: types.CodeType) -> str:
    """The code without what differs between processes: addresses, and the order within a set."""
    constants = [sorted(map(repr, x)) if isinstance(x, frozenset) else x for x in code.co_consts]
    text = re.sub(r"<code object.*?line \d+>", "", repr((constants, code.co_names)))
    return code.co_code.hex() + text
