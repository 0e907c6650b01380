"""Imports the packages that only some tasks need, or tells the user how to install them."""

import importlib
from types import ModuleType

from nichekit import UserError


def import_or_explain(module: str, extra: str) -> ModuleType:
    """Imports `module`. If that fails, the error names the pip `extra` that provides it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise UserError(
            f"This task needs {module}: pip install 'nichekit[{extra}]'. ({error})"
        ) from None
