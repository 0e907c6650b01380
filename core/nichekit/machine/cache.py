"""Sets up JAX's cache of compiled programs, so that it survives damage, a full disk and sharing."""

import atexit
import contextlib
import functools
import importlib
import os
import platform
import stat
import sys
import time
import uuid
import zlib
from pathlib import Path

import jax
import platformdirs

_MOST_BYTES = 2**30


def switch_on() -> None:
    """Points JAX at a cache folder for this kind of processor, and tidies that folder."""
    if "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS" not in os.environ:
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)
    default = platformdirs.user_cache_path("nichekit") / "jax"
    configured, processor = (
        jax.config.values["jax_compilation_cache_dir"] or str(default),
        _processor_name(),
    )
    top = configured.removesuffix(processor).rstrip("/\\") or "/"
    folder = f"{top}/{processor}"  # code for one processor may be illegal on another
    with contextlib.suppress(OSError):  # a read-only home only makes the start slower
        if "://" not in folder:
            Path(folder).mkdir(parents=True, exist_ok=True)
            tidy(Path(folder))
            _tidy_at_exit(Path(folder))
            if Path(top) == default:
                trim(default, _MOST_BYTES)
        jax.config.update("jax_compilation_cache_dir", folder)


@functools.cache
def _tidy_at_exit(folder: Path) -> None:
    atexit.register(tidy, folder)


@functools.cache
def _processor_name() -> str:
    kind = platform.machine()
    with contextlib.suppress(Exception):
        from llvmlite import binding

        kind += binding.get_host_cpu_name() + binding.get_host_cpu_features().flatten()
    return f"cpu-{zlib.crc32(kind.encode()):08x}"


def tidy(folder: Path) -> None:
    """Removes damaged entries, which JAX never replaces, and gives the others a checksum."""
    stamp = folder / ".checked"
    checked, began = stamp.stat().st_mtime - 2 if stamp.exists() else 0, time.time()
    for path in folder.glob("*-cache"):
        with contextlib.suppress(OSError):  # the disk may be full, or another process tidying too
            if path.stat().st_ctime > checked:
                if not (checksummed := _with_checksum(entry := path.read_bytes())):
                    path.unlink()
                elif checksummed is not entry:
                    partial = path.with_name(f"{uuid.uuid4().hex}.partial")
                    partial.write_bytes(checksummed)
                    partial.replace(path)
    with contextlib.suppress(OSError):
        stamp.touch()
        os.utime(stamp, (began, began))


def trim(folder: Path, most_bytes: float) -> None:
    """Removes the longest unused files, at any depth, until the rest fit."""
    entries = []
    for path in folder.rglob("[!.]*"):
        with contextlib.suppress(OSError):
            if stat.S_ISREG((status := path.stat()).st_mode):
                entries.append((max(status.st_atime, status.st_mtime), status.st_size, path))
    for _, size, path in sorted(entries, reverse=True):
        if (most_bytes := most_bytes - size) < 0:
            path.unlink(missing_ok=True)


def _with_checksum(entry: bytes) -> bytes | None:
    """The entry with a checksum, or None if it is damaged.

    JAX compresses with Zstandard if that is installed, and then adds none. zlib always has one.
    """
    try:
        if not entry.startswith(b"\x28\xb5\x2f\xfd"):
            return entry if zlib.decompress(entry) else None
        zstd = importlib.import_module(
            "zstandard" if sys.version_info < (3, 14) else "compression.zstd"
        )
        content = zstd.decompress(entry)
        if entry[4] & 4 or not hasattr(zstd, "ZstdCompressionParameters"):
            return entry
        return zstd.ZstdCompressor(write_checksum=True).compress(content)
    except Exception:
        return None
