"""A digest of what a Python object would do: the user's code that it reaches, and that code's data.

An installed library's code counts only by its name. It errs on the side of seeing a change.
"""

import contextlib
import dis
import functools
import hashlib
import importlib.util
import inspect
import re
import site
import sys
import sysconfig
import types
from collections import deque
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from nichekit.files import objects
from nichekit.problems.starts import Start
from nichekit.runs import identity

_OURS = ("nichekit", "nichekit_plugins", "nichekit_tasks")
_MOST_VISITS = 100_000
Held = Iterator[tuple[str, Any, bool]]  # a name, its value, and whether data in that counts


def of(part: Any) -> str:
    facts, seen, waiting = set[str](), dict[Any, Any](), deque([("", part, True)])
    while waiting and len(seen) < _MOST_VISITS:
        name, value, counts = waiting.popleft()
        if isinstance(value, objects.Objects):
            value = objects.texts_of(value).tolist()
        if identity.is_data(value):
            facts.update([f"{name} = {identity.as_json(value)!r}"] * counts)
            continue
        if fact := _fact(value, counts):
            facts.add(f"{name * counts} is {fact}")
        if (id(value), counts) not in seen:
            seen[id(value), counts] = value  # which keeps its id from being used again
            waiting.extend(_held(name, value, counts))
    return hashlib.sha256("\n".join(sorted(facts)).encode()).hexdigest()[:16]


def _fact(value: Any, counts: bool) -> str:
    if inspect.isfunction(value) and _is_users(value.__globals__.get("__name__")):
        codes = list(_codes(value.__code__))
        return "".join([*map(_spelled, codes), *(text for c in codes for text in _imported(c))])
    if counts and type(value).__module__.startswith("pandas") and hasattr(value, "to_csv"):
        return value.to_csv()
    if inspect.ismodule(value) and _is_users(value.__name__):
        with contextlib.suppress(OSError, TypeError):
            return inspect.getsource(value)
    if isinstance(value, set | frozenset | bytes | complex | range | Path) and counts:
        plain = sorted(map(repr, value)) if isinstance(value, set | frozenset) else value
        return re.sub(r" at 0x\w+", "", repr(plain))
    named = counts and (callable(value) or inspect.ismodule(value))
    return str(getattr(value, "__name__", "")) if named else ""


def _held(name: str, value: Any, counts: bool) -> Held:
    if inspect.isfunction(value):
        yield from _used_by(value, counts)
    elif isinstance(value, list | tuple | dict):
        pairs = value.items() if isinstance(value, dict) else enumerate(value)
        yield from (
            (f"{name}/{k}" if isinstance(k, str | int) else name, x, counts) for k, x in pairs
        )
    elif isinstance(value, functools.partial):
        yield name, (value.func, value.args, value.keywords), counts
    elif inspect.ismethod(value):
        yield name, (value.__func__, value.__self__), counts
    elif isinstance(value, property | functools.cached_property):
        yield name, getattr(value, "fget", None) or getattr(value, "func", None), counts
    elif inspect.isclass(value):
        for kind in (kind for kind in value.__mro__ if _is_users(kind.__module__)):
            own = vars(kind).items()
            yield from ((n, x, True) for n, x in own if callable(x) or not n.startswith("__"))
    elif not inspect.ismodule(value):
        yield from _attributes(name, value, counts)


def _used_by(function: Any, counts: bool) -> Held:
    users, code = _is_users(function.__globals__.get("__name__")), function.__code__
    for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
        with contextlib.suppress(ValueError):  # not yet assigned
            yield name, cell.cell_contents, counts or users
    yield from ((n, x, users) for n, x in vars(function).items() if users and n[0] != "_")
    yield function.__name__, (function.__defaults__, function.__kwdefaults__), counts or users
    names = {name for each in _codes(code) for name in each.co_names} if users else set()
    yield from (
        (n, function.__globals__[n], True) for n in sorted(names & function.__globals__.keys())
    )


def _attributes(name: str, value: Any, counts: bool) -> Held:
    """Our own objects change as they run, unless frozen, so there it looks only for users' code."""
    kind = type(value)
    with contextlib.suppress(Exception):
        yield name, value.__wrapped__, counts
    users = _is_users(kind.__module__) or kind is types.SimpleNamespace
    if users or kind.__module__.partition(".")[0] in _OURS:
        frozen = getattr(getattr(kind, "__dataclass_params__", None), "frozen", False)
        slots = {n: getattr(value, n, None) for n in getattr(kind, "__slots__", ())}
        own = (slots | getattr(value, "__dict__", {})).items()
        fixed = users or (counts and frozen)
        yield from ((n, x, fixed or (kind is Start and n == "_init")) for n, x in own)
        yield name, kind, users


@functools.cache
def _is_users(module: str | None) -> bool:
    """Whether it is a script, a notebook or a module that is not installed."""
    name = (module or "__main__").partition(".")[0]
    if name in (*_OURS, *sys.stdlib_module_names):
        return False
    return name == "__main__" or not any(map(_is_installed, _places(name)))


def _places(name: str) -> list[Path]:
    """A top-level module's file, or a package's folders, without importing it."""
    with contextlib.suppress(ImportError, ValueError):
        if spec := importlib.util.find_spec(name):
            return [Path(x) for x in spec.submodule_search_locations or [spec.origin or ""] if x]
    return []


def _is_installed(path: Path) -> bool:
    homes = [*site.getsitepackages(), site.getusersitepackages(), sysconfig.get_path("purelib")]
    return any(map(path.is_relative_to, homes))


def _imported(code: types.CodeType) -> Iterator[str]:
    """Digests of the user's modules that this code imports as it runs."""
    names = (step.argval for step in dis.get_instructions(code) if step.opname == "IMPORT_NAME")
    for name in (name.partition(".")[0] for name in names if name and _is_users(name)):
        for place in _places(name):
            for file in sorted(place.rglob("*.py")) if place.is_dir() else [place]:
                yield hashlib.sha256(file.read_bytes()).hexdigest()


def _codes(code: types.CodeType) -> Iterator[types.CodeType]:
    yield code
    for constant in code.co_consts:
        yield from _codes(constant) if isinstance(constant, types.CodeType) else ()


def _spelled(code: types.CodeType) -> str:
    """Without what differs between processes: addresses, and the order within a set."""
    plain = [sorted(map(repr, x)) if isinstance(x, frozenset) else x for x in code.co_consts]
    return code.co_code.hex() + re.sub(
        r"<code object.*?line \d+>", "", repr((plain, code.co_names))
    )
