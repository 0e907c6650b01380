"""Python files that are named on the command line instead of being installed."""

import ast
import sys
import zlib
from pathlib import Path
from types import ModuleType

from nichekit.text import read_text


def run(path: Path) -> ModuleType:
    """Executes the file. It may import its neighbours, as a script can."""
    name = f"local_plugin_{zlib.crc32(bytes(path)):08x}"
    module = sys.modules[name] = ModuleType(name)
    module.__file__ = str(path)
    sys.path.append(str(path.parent))
    try:
        exec(compile(read_text(path), path, "exec"), vars(module))
    finally:
        sys.path.remove(str(path.parent))
    return module


def needed_by(path: Path) -> list[Path]:
    """The file, and the files beside it that it imports, directly or not."""
    found = [path]
    for file in found:
        for node in ast.walk(ast.parse(read_text(file))):
            names = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
            names += [node.module or ""] if isinstance(node, ast.ImportFrom) else []
            beside = (path.with_name(f"{name}.py") for name in names if name)
            found += [other for other in beside if other.is_file() and other not in found]
    return found
