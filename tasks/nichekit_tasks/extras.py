"""Packages that only some tasks need."""

import importlib
from types import ModuleType

from nichekit import UserError


def imported(module: str, extra: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise UserError(
            f"This task needs {module}: pip install 'nichekit[{extra}]'. ({error})"
        ) from None
