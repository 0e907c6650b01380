"""Keeps machine code, and which kernels passed their check, in JAX's compilation cache.

The files are in that cache's folder `simd/`. Nothing is kept if JAX's cache is off.
"""

import contextlib
import functools
import hashlib
import json
import uuid
import zipfile
from pathlib import Path

import jax
import llvmlite

from nichekit_tasks.simd import emit, machine
from nichekit_tasks.simd.graph import Graph, Loop, Node


def digest(graph: Graph) -> str:
    """Returns a hash of the graph, which also covers the engine, JAX and the processor."""
    return hashlib.sha256(_compiler_digest() + graph_digest(graph).encode()).hexdigest()[:32]


def graph_digest(graph: Graph) -> str:
    """Returns a hash of the graph alone, which is the same on every machine."""

    def as_plain_data(value: object) -> object:
        if isinstance(value, Loop):
            parts = (value.starts, value.nexts, value.records, *value.columns)
            return value.scope, value.length, [[node.number for node in part] for part in parts]
        return value

    def line(node: Node) -> str:
        value = (
            (node.scope, node.value[1])
            if node.op in ("carry", "slice")
            else as_plain_data(node.value)
        )
        return f"{node.op} {node.kind} {[arg.number for arg in node.args]} {value}"

    text = "\n".join([*map(line, graph.nodes), str([node.number for node in graph.outputs])])
    return hashlib.sha256(text.encode()).hexdigest()[:32]


def load_code(name: str) -> machine.Code | None:
    """Returns the machine code that is kept under this name, or None."""
    if (entry := read(name)).keys() != {"binary", "layout"}:
        return None
    lanes, row, outputs, phases = json.loads(entry["layout"])
    layout = emit.Layout(lanes, row, outputs, [emit.Phase(*phase) for phase in phases])
    return machine.Code(entry["binary"], layout)


def save_code(name: str, code: machine.Code) -> None:
    write(name, {"binary": code.binary, "layout": json.dumps(code.layout).encode()})


def has_passed(name: str) -> bool:
    return bool(read(f"{name}-passed"))


def save_pass(name: str) -> None:
    write(f"{name}-passed", {"passed": b""})


@functools.cache
def _compiler_digest() -> bytes:
    """Hashes the engine's source, the versions of JAX and llvmlite, and the processor."""
    files = sorted(f for f in Path(__file__).parent.rglob("*") if f.suffix in (".py", ".ll"))
    setting = f"{jax.__version__} {llvmlite.__version__} {machine.host()}"
    return hashlib.sha256(setting.encode() + b"".join(file.read_bytes() for file in files)).digest()


def _path(name: str) -> Path | None:
    folder = jax.config.values["jax_compilation_cache_dir"]
    if not (folder and jax.config.values["jax_enable_compilation_cache"]) or "://" in str(folder):
        return None
    return Path(folder, "simd", f"{name}.zip")


def read(name: str) -> dict[str, bytes]:
    """Returns an entry's parts, or {} if it is absent or damaged. It is then written again."""
    if path := _path(name):
        with contextlib.suppress(Exception), zipfile.ZipFile(path) as archive:
            return {part: archive.read(part) for part in archive.namelist()}
    return {}


def write(name: str, parts: dict[str, bytes]) -> None:
    """Keeps these parts under the name, if there is a cache."""
    if not (path := _path(name)):
        return
    partial = path.with_suffix(f".{uuid.uuid4().hex}.partial")
    with contextlib.suppress(OSError):  # a full or read-only disk only makes the next start slower
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            with zipfile.ZipFile(partial, "w", zipfile.ZIP_DEFLATED) as archive:
                for part, data in parts.items():
                    archive.writestr(part, data)
            partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)
