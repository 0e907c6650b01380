"""Pickles a user's function for a worker process. It imports no JAX."""

import io
import marshal
import os
import sys
import sysconfig
import types
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import cloudpickle

from nichekit.engine.errors import UserError, describe


class PackedFunction(NamedTuple):
    """A pickled function, and whatever else decides how it behaves in a worker."""

    data: bytes
    surroundings: tuple[str, dict[str, str]]  # the working folder and the environment
    edits: dict[str, int]  # when each of the user's modules was last changed

    def is_same_as(self, older: "PackedFunction") -> bool:
        edited = any(self.edits.get(name, then) != then for name, then in older.edits.items())
        return not edited and self[:2] == older[:2]


class _Pickler(cloudpickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, types.CodeType):  # cloudpickle would drop the name of its file
            return marshal.loads, (marshal.dumps(value, 2),)  # later versions' bytes vary
        return super().reducer_override(value)


def pack(function: Callable[..., Any]) -> PackedFunction:
    """Pickles the function, with the globals that it has now."""
    try:
        _Pickler(buffer := io.BytesIO()).dump(function)
    except Exception as error:
        raise UserError(
            f"The function cannot be sent to a worker ({describe(error)}). Make what it holds "
            "inside it, or say workers=0 to run it in this process."
        ) from error
    edits = {
        name: file.stat().st_mtime_ns for name, file in _user_modules().items() if file.exists()
    }
    return PackedFunction(buffer.getvalue(), (os.getcwd(), dict(os.environ)), edits)


def module_globals() -> dict[str, str]:
    """The plain globals of the user's modules. A worker imports those anew, and may get others."""
    return {
        f"{module}.{name}": repr(value)
        for module in _user_modules()
        for name, value in list(vars(sys.modules[module]).items())
        if type(value) in (bool, int, float, str) and not name.startswith("_")
    }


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
