"""Keeps machine code and verdicts in a folder of JAX's compilation cache, when that is on."""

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
    """Differs for another function, compiler, JAX or processor."""

    def plain(value: object) -> object:
        if isinstance(value, Loop):
            parts = (value.starts, value.nexts, value.records, *value.columns)
            return value.scope, value.length, [[node.number for node in part] for part in parts]
        return value

    def line(node: Node) -> str:
        value = (node.scope, node.value[1]) if node.op in ("carry", "slice") else plain(node.value)
        return f"{node.op} {node.kind} {[arg.number for arg in node.args]} {value}"

    text = "\n".join([*map(line, graph.nodes), str([node.number for node in graph.outputs])])
    return hashlib.sha256(_compiler() + text.encode()).hexdigest()[:32]


def code(name: str) -> machine.Code | None:
    if (found := _read(name)).keys() != {"binary", "layout"}:
        return None
    lanes, row, outputs, phases = json.loads(found["layout"])
    layout = emit.Layout(lanes, row, outputs, [emit.Phase(*phase) for phase in phases])
    return machine.Code(found["binary"], layout)


def keep_code(name: str, made: machine.Code) -> None:
    _write(name, {"binary": made.binary, "layout": json.dumps(made.layout).encode()})


def has_passed(name: str) -> bool:
    return bool(_read(f"{name}-passed"))


def keep_pass(name: str) -> None:
    _write(f"{name}-passed", {"passed": b""})


@functools.cache
def _compiler() -> bytes:
    files = sorted(f for f in Path(__file__).parent.rglob("*") if f.suffix in (".py", ".ll"))
    setting = f"{jax.__version__} {llvmlite.__version__} {machine.host()}"
    return hashlib.sha256(setting.encode() + b"".join(file.read_bytes() for file in files)).digest()


def _path(name: str) -> Path | None:
    folder = jax.config.values["jax_compilation_cache_dir"]
    if not (folder and jax.config.values["jax_enable_compilation_cache"]) or "://" in str(folder):
        return None
    return Path(folder, "simd", f"{name}.zip")


def _read(name: str) -> dict[str, bytes]:
    """Nothing, if the entry is absent or fails its checksums. It will then be written again."""
    if path := _path(name):
        with contextlib.suppress(Exception), zipfile.ZipFile(path) as archive:
            return {part: archive.read(part) for part in archive.namelist()}
    return {}


def _write(name: str, parts: dict[str, bytes]) -> None:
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
