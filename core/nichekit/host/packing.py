"""Pickles a user's function for a worker process. It imports no JAX."""

import contextlib
import dataclasses
import datetime
import enum
import io
import itertools
import os
import sys
import sysconfig
import types
from collections.abc import Callable, Iterator
from decimal import Decimal
from fractions import Fraction
from importlib.machinery import SourceFileLoader
from pathlib import Path, PurePath
from typing import Any, NamedTuple

import cloudpickle
import numpy as np
import psutil

from nichekit.engine.errors import UserError, describe, shown
from nichekit.host import process_settings

_MOST_PARTS = 500
_STANDARD_LIBRARY = sysconfig.get_path("stdlib")
_SHOWN_IN_FULL = (
    *(bool, float, complex, str, bytes, type(None), range, enum.Enum),
    *(PurePath, Decimal, Fraction, datetime.timedelta),
)


class PackedFunction(NamedTuple):
    """A pickled function, and whatever else decides how it behaves in a worker."""

    data: bytes
    variables: dict[str, str]  # to add to the environment
    surroundings: tuple[str, dict[str, str]]  # the working folder and the environment
    edits: dict[str, int]  # when each of the user's modules was last changed

    def is_same_as(self, older: "PackedFunction") -> bool:
        edited = any(self.edits.get(name, then) != then for name, then in older.edits.items())
        return not edited and self[:3] == older[:3]


class _Pickler(cloudpickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, types.CodeType):  # cloudpickle would drop the name of its file
            return _code_in_file, (*self.dispatch_table[types.CodeType](value), value.co_filename)
        return super().reducer_override(value)


def _code_in_file(make: Callable[..., Any], arguments: tuple[Any, ...], file: str) -> Any:
    return make(*arguments).replace(co_filename=file)


def unpack(data: bytes) -> Callable[..., Any]:
    """Makes the settings of the process that packed a function, and then loads that function."""
    file = io.BytesIO(data)
    for make_setting in cloudpickle.load(file):
        make_setting()
    return cloudpickle.load(file)


def pack(function: Callable[..., Any]) -> PackedFunction:
    """Pickles the function, with the globals that it has now and this process's settings."""
    cloudpickle.dump(process_settings.capture(), buffer := io.BytesIO())
    try:
        _Pickler(buffer).dump(function)
    except Exception as error:
        raise UserError(
            f"The function cannot be sent to a worker ({describe(error)}). Make what it holds "
            "inside it, or say workers=0 to run it in this process."
        ) from error
    edits = {
        name: file.stat().st_mtime_ns for name, file in _user_modules().items() if file.exists()
    }
    # Otherwise JAX in each worker would take most of a GPU's memory.
    variables = {
        "XLA_PYTHON_CLIENT_PREALLOCATE": os.environ.get("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    }
    variables |= process_settings.environment()
    return PackedFunction(buffer.getvalue(), variables, (os.getcwd(), dict(os.environ)), edits)


def modules_edited_since_import(edits: dict[str, int]) -> Iterator[str]:
    """Of the modules that were last changed at these times, those whose functions are outdated."""
    began = psutil.Process().create_time()
    for name in [name for name, when in edits.items() if when > began * 1e9]:
        with contextlib.suppress(Exception):  # a worker will say why it cannot import it
            module = vars(sys.modules[name])
            if type(module["__loader__"]) is not SourceFileLoader:  # another may rewrite the code
                continue
            file = Path(module["__file__"])
            on_disk = set(
                _codes_within(compile(file.read_bytes(), file, "exec", dont_inherit=True))
            )
            members = list(module.values())
            members += [
                x for kind in members if isinstance(kind, type) for x in vars(kind).values()
            ]
            codes = (x.__code__ for x in members if isinstance(x, types.FunctionType))
            if any(code.co_filename == str(file) and code not in on_disk for code in codes):
                yield name


def _codes_within(code: types.CodeType) -> Iterator[types.CodeType]:
    for inner in code.co_consts:
        if isinstance(inner, types.CodeType):
            yield from (inner, *_codes_within(inner))


def module_globals() -> dict[str, str]:
    """The settings in the user's modules and their classes, which a worker may have otherwise."""
    holders: dict[str, Any] = {name: sys.modules[name] for name in _user_modules()}
    for name, module in list(holders.items()):
        classes = (x for x in list(vars(module).values()) if isinstance(x, type))
        holders |= {f"{name}.{x.__name__}": x for x in classes if x.__module__ == name}
    return {
        f"{place}.{name}": text
        for place, holder in holders.items()
        for name, value in list(vars(holder).items())
        if not name.startswith("_") and (text := _plain_text(value))
    }


def _plain_text(value: Any) -> str:
    """The plain values that a small setting or config holds, or `""` for anything else."""
    texts, waiting = list[str](), [value]
    while waiting and len(texts) + len(waiting) < _MOST_PARTS:
        part = waiting.pop()
        if (text := _text_of_one(part)) is not None:
            texts.append(text)
        elif (parts := _parts_of(part)) is not None:
            texts.append("")
            waiting += parts[:_MOST_PARTS][::-1]
        else:
            return ""
    return "" if waiting else ", ".join(filter(None, texts)) or "empty"


def _text_of_one(value: Any) -> str | None:
    if isinstance(value, types.FunctionType):
        return value.__qualname__
    if type(value) is int:
        return shown(value)
    return repr(value) if isinstance(value, _SHOWN_IN_FULL) else None


def _parts_of(value: Any) -> list[Any] | None:
    if isinstance(value, np.ndarray | np.generic):
        return np.ravel(value).tolist() if value.size < _MOST_PARTS else None
    if isinstance(value, set | frozenset):
        return sorted(value, key=repr) if len(value) < _MOST_PARTS else None
    if isinstance(value, list | tuple | dict):
        return list(
            itertools.islice(value.values() if isinstance(value, dict) else value, _MOST_PARTS)
        )
    kind = type(value)
    is_users = _user_file(kind.__module__) is not None
    if is_users or dataclasses.is_dataclass(kind) or kind.__name__.endswith("Namespace"):
        return list(getattr(value, "__dict__", {}).values())
    return None


def _user_modules() -> dict[str, Path]:
    """The files of the imported modules that are neither installed nor part of Python."""
    return {name: file for name in list(sys.modules) if (file := _user_file(name))}


def _user_file(name: str) -> Path | None:
    module = sys.modules.get(name)
    file = vars(module).get("__file__") if type(module) is types.ModuleType else None
    if not isinstance(file, str) or name.startswith(("__", "nichekit")):
        return None
    return None if "-packages" in file or file.startswith(_STANDARD_LIBRARY) else Path(file)
