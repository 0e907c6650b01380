"""Loads plugins that are Python files named on the command line, and not installed."""

import ast
import contextlib
import importlib.util
import logging
import sys
import zlib
from pathlib import Path
from types import ModuleType

import cloudpickle

from nichekit.files.text import read_lossy, read_text

_log = logging.getLogger("nichekit")
_folders: set[str] = set()  # the folders that `run` has put on the import path


def run(path: Path) -> ModuleType:
    """Executes the file. It may import the modules and packages beside it, now or later."""
    # A sweep loads many files in one process. None may get another's module of the same name.
    module_names = {Path(name).parts[0].removesuffix(".py") for name in needed_by(path)}
    for name in [name for name in sys.modules if name.partition(".")[0] in module_names]:
        if _is_local(sys.modules[name]):
            del sys.modules[name]
    folder = str(path.parent)
    if folder in _folders or folder not in sys.path:
        _folders.add(folder)
        others = [entry for entry in sys.path if entry != folder]
        sys.path[:] = sorted([folder, *others], key=lambda entry: entry in _folders)
    importlib.invalidate_caches()
    _warn_of_namesakes(path, module_names - {path.stem})
    name = f"local_plugin_{zlib.crc32(bytes(path)):08x}"
    module = sys.modules[name] = ModuleType(name)
    module.__file__ = str(path)
    cloudpickle.register_pickle_by_value(module)  # another process could not import it
    exec(compile(read_text(path), path, "exec"), vars(module))
    return module


def needed_by(path: Path) -> dict[str, Path]:
    """The file, and the modules beside it that it imports, directly or not, by relative path."""
    files = [path]
    for file in files:
        for node in ast.walk(ast.parse(read_text(file), file)):
            names = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
            names += [node.module] if isinstance(node, ast.ImportFrom) and node.module else []
            for top in (path.with_name(name.partition(".")[0]) for name in names):
                package = sorted(top.rglob("*.py")) if (top / "__init__.py").is_file() else []
                beside = package or [top.with_suffix(".py")]
                files += [other for other in beside if other.is_file() and other not in files]
    return {file.relative_to(path.parent).as_posix(): file for file in files}


def _warn_of_namesakes(path: Path, module_names: set[str]) -> None:
    """Warns of each module beside the file for which Python will import a different one.

    The file's folder comes last on the import path, so that it can hide no installed package.
    """
    for relative, beside in needed_by(path).items():
        top, *rest = Path(relative).parts
        with contextlib.suppress(ImportError, ValueError):
            name = top.removesuffix(".py")
            if name in module_names and (spec := importlib.util.find_spec(name)) and spec.origin:
                used = Path(spec.origin).parent.joinpath(*rest) if rest else Path(spec.origin)
                if not used.is_file() or read_lossy(used) != read_lossy(beside):
                    _log.warning(
                        "%s will import %s, which differs from the %s beside it. To use that "
                        "one, rename it or start Python in another folder.",
                        path,
                        used,
                        relative,
                    )


def _is_local(module: ModuleType) -> bool:
    """Whether the module was imported from the folder of a local plugin."""
    file = Path(getattr(module, "__file__", None) or "")
    depth = module.__name__.count(".") + (file.name == "__init__.py")
    return len(file.parents) > depth and str(file.parents[depth]) in _folders
