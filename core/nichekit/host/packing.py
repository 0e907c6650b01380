"""Pickles a user's function for a worker process. It imports no JAX."""

import dataclasses
import io
import os
import sys
import sysconfig
import types
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import cloudpickle
import numpy as np

from nichekit.engine.errors import UserError, describe, shown
from nichekit.host import process_settings

_MOST_PARTS = 500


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


def module_globals() -> dict[str, str]:
    """The plain globals of the user's modules. A worker imports those anew, and may get others."""
    return {
        f"{module}.{name}": text
        for module in _user_modules()
        for name, value in list(vars(sys.modules[module]).items())
        if not name.startswith("_") and (text := _plain_text(value))
    }


def _plain_text(value: Any) -> str:
    """The numbers and texts that a small setting or config holds, or `""` for anything else."""
    found, waiting = list[str](), [value]
    while waiting and len(found) + len(waiting) < _MOST_PARTS:
        part = waiting.pop()
        if type(part) in (bool, int, float, str) or (part is None and found):
            found.append(shown(part) if type(part) is int else repr(part))
            continue
        if isinstance(part, np.ndarray | np.generic) and part.size < _MOST_PARTS:
            parts = np.ravel(part).tolist()
        elif isinstance(part, list | tuple | dict):
            parts = list(part.values() if isinstance(part, dict) else part)[:_MOST_PARTS]
        elif dataclasses.is_dataclass(type(part)) or type(part).__name__.endswith("Namespace"):
            parts = list(getattr(part, "__dict__", {}).values())
        else:
            return ""
        found.append("")
        waiting += parts[::-1]
    return "" if waiting else ", ".join(filter(None, found))


def _user_modules() -> dict[str, Path]:
    """The files of the imported modules that are neither installed nor part of Python."""
    library, files = sysconfig.get_path("stdlib"), {}
    for name, module in list(sys.modules.items()):
        file = vars(module).get("__file__") if type(module) is types.ModuleType else None
        built_in = name.startswith(("__", "nichekit"))
        if isinstance(file, str) and not (
            built_in or "-packages" in file or file.startswith(library)
        ):
            files[name] = Path(file)
    return files
