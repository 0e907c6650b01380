"""Walks a Python object, to find its settings and a digest of what it would do.

It follows closures, defaults, attributes and the globals that the user's code reads. An installed
library's code counts only by its name. In doubt, it sees a change.
"""

import argparse
import contextlib
import dataclasses
import datetime
import enum
import functools
import hashlib
import inspect
import numbers
import re
import types
from collections import UserDict, deque
from collections.abc import Iterator, Mapping
from pathlib import PurePath
from typing import Any, NamedTuple

import jax
import numpy as np

from nichekit.engine.types import Task
from nichekit.files import objects
from nichekit.store import user_code

_MOST_VISITS, _DEEPEST_SETTING = 100_000, 8
_LONGEST_PATH, _LONGEST_VALUE, _LARGEST_LISTED_ARRAY = 400, 80, 4096
_CHANGING_METHODS = ("append", "extend", "add", "update", "write")  # as a recorder would hold
_SHOWN_IN_FULL = (
    *(bytes, bytearray, numbers.Number, range, slice, PurePath, enum.Enum),
    *(
        datetime.date,
        datetime.time,
        datetime.timedelta,
        np.generic,
        np.dtype,
        np.random.SeedSequence,
    ),
)


class _Use(enum.IntEnum):
    """What the plain data inside a value is taken for."""

    IGNORED = 0  # it changes as a run goes on, so the walk only looks for the user's code there
    DIGEST = 1  # it is part of the digest
    SETTING = 2  # it is also recorded by its path


class _Visit(NamedTuple):
    path: str
    value: Any
    use: _Use
    depth: int = 0

    def child(self, step: str, value: Any, most: _Use = _Use.SETTING) -> "_Visit":
        """The visit to a value that this one holds, whose use is at `most` that."""
        path = self.path if len(self.path) < _LONGEST_PATH else short_digest(self.path.encode())
        if self.depth >= _DEEPEST_SETTING:
            most = min(most, _Use.DIGEST)
        return _Visit(path + step, value, min(self.use, most), self.depth + 1)

    def in_users_code(self, name: str) -> "_Visit":
        """This visit, now known to be to the user's code, whose data always counts."""
        if self.use is _Use.IGNORED:  # the way here may change as a run goes on
            return self._replace(path=name, use=_Use.DIGEST)
        return self


class Description(NamedTuple):
    """What a walk found."""

    settings: dict[str, Any]  # plain values, by a path such as "/compete/k"
    digest: (
        str  # of the settings, the user's code, and that code's data. Empty if there is too much
    )
    modules: set[str]  # the top-level modules of the functions that it holds


def describe(component: Any) -> Description:
    """Walks a component, or a list of them. A task's data is in its digest, but is no setting."""
    settings: dict[str, Any] = {}
    lines, modules = set[str](), set[str]()
    first_visits: dict[int, _Visit] = {}  # keeping the value keeps its id from being used again
    queues = {use: deque[_Visit]() for use in reversed(_Use)}  # the highest use is visited first
    queues[_Use.SETTING].append(_Visit("", component, _Use.SETTING))
    while any(queues.values()) and len(first_visits) < _MOST_VISITS:
        visit = next(filter(None, queues.values())).popleft()
        if isinstance(visit.value, objects.Objects):
            if (codec := objects.codec_of(visit.value)).decode:  # it leads to the values' classes
                child = visit.child("/codec", (codec.encode, codec.decode), _Use.DIGEST)
                queues[child.use].append(child)
            visit = visit._replace(value=objects.json_texts(visit.value).tolist())
        if is_data(visit.value):
            if visit.use is not _Use.IGNORED:
                value = as_json(visit.value)
                lines.add(f"{visit.path} = {value!r}{_array_details(visit.value)}")
            if visit.use is _Use.SETTING:
                settings[visit.path] = value
        elif earlier := first_visits.get(id(visit.value)):
            if visit.use is not _Use.IGNORED:
                lines.add(f"{visit.path} is {earlier.path}")
        else:
            if user_code.is_users_function(visit.value):
                visit = visit.in_users_code(visit.value.__qualname__)
            elif user_code.is_users_module(type(visit.value).__module__):
                visit = visit.in_users_code(type(visit.value).__qualname__)
            elif inspect.ismodule(visit.value) and user_code.is_users_module(visit.value.__name__):
                visit = visit.in_users_code(visit.value.__name__)
            first_visits[id(visit.value)] = visit
            if visit.use is not _Use.IGNORED and (text := _as_text(visit.value)):
                lines.add(f"{visit.path} is {text}")
            if inspect.isfunction(visit.value):
                modules.add((visit.value.__module__ or "").partition(".")[0])
            for child in _children(visit):
                queues[child.use].append(child)
    is_whole = not (queues[_Use.SETTING] or queues[_Use.DIGEST])
    data = "\n".join(sorted(lines)).encode(errors="replace")
    return Description(settings, short_digest(data) if is_whole else "", modules)


def is_data(value: Any) -> bool:
    """Whether it is a number, a text, None or an array of numbers, or only holds such values."""
    if isinstance(value, list | tuple | dict) and _has_users_methods(type(value)):
        return False
    if isinstance(value, dict):
        return all(map(is_data, (*value, *value.values())))
    if isinstance(value, list | tuple):
        return all(map(is_data, value))
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        is_numeric = getattr(value.dtype, "kind", "O") in "biuf"
        return is_numeric and not isinstance(value, jax.core.Tracer)
    return isinstance(value, bool | int | float | str | None)


def as_json(value: Any) -> Any:
    """A single value as it is, and any other as short text. A list and an array give the same."""

    def plain(x: Any) -> Any:
        if isinstance(x, dict):
            return {str(key): plain(x[key]) for key in sorted(x, key=str)}
        if hasattr(x, "tolist"):
            is_large = x.size > _LARGEST_LISTED_ARRAY
            return short_digest(np.asarray(x).tobytes()) if is_large else plain(x.tolist())
        if isinstance(x, list | tuple):
            return [plain(item) for item in x]
        return int(x) if isinstance(x, float) and x.is_integer() and abs(x) < 1e15 else x

    value = plain(value)
    if not isinstance(value, list | dict) and value == value:  # NaN would never equal itself
        return value
    text = repr(value)
    if len(text) <= _LONGEST_VALUE:
        return text
    return f"{text[:40]}... ({short_digest(text.encode())})"


def short_digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:16]


def _array_details(data: Any) -> str:
    """What `as_json` leaves out: a large array's shape and mask, and a narrow integer's type."""
    if isinstance(data, list | tuple | dict):
        parts = [data[key] for key in sorted(data, key=str)] if isinstance(data, dict) else data
        return "".join(map(_array_details, parts))
    if not hasattr(data, "dtype"):
        return ""
    shape = str(data.shape) if data.size > _LARGEST_LISTED_ARRAY else ""
    if shape and isinstance(data, np.ma.MaskedArray):
        shape += short_digest(np.ma.getmaskarray(data).tobytes())
    may_overflow = data.dtype.kind in "iu" and data.dtype.itemsize < 8
    return f"{shape}{data.dtype}" if may_overflow else shape


def _as_text(value: Any) -> str:
    """What the digest takes from a value itself, apart from the values that it holds."""
    if user_code.is_users_function(value):
        return user_code.function_text(value)
    if inspect.ismodule(value) and user_code.is_users_module(value.__name__):
        with contextlib.suppress(OSError, TypeError):
            return inspect.getsource(value)
    if type(value).__module__.startswith("pandas") and hasattr(value, "to_csv"):
        return value.to_csv()
    if type(value).__module__.startswith("pandas"):  # an index, an interval, a period, ...
        return _without_addresses(repr(value.tolist() if hasattr(value, "tolist") else value))
    if isinstance(value, set | frozenset):
        members = (repr(x) if is_data(x) else describe(x).digest for x in value)
        return repr(sorted(members))
    if isinstance(value, _SHOWN_IN_FULL):
        return repr(value)
    if isinstance(value, re.Pattern):
        return repr((value.pattern, value.flags))
    if type(value).__module__.startswith("torch") and hasattr(value, "detach"):
        return short_digest(repr(value.tolist()).encode())
    if isinstance(value, np.ndarray):
        return _without_addresses(repr(value.tolist()))
    if callable(value) or inspect.ismodule(value):
        return str(getattr(value, "__name__", ""))
    return ""


def _is_users_instance(value: Any) -> bool:
    return type(value) not in (list, tuple, dict) and user_code.is_users_module(
        type(value).__module__
    )


def _has_users_methods(kind: type) -> bool:
    """Whether a class of containers, such as a NamedTuple, has code of the user's."""
    if kind in (list, tuple, dict):
        return False
    members = (member for base in kind.__mro__ for member in vars(base).values())
    return any(user_code.is_users_function(getattr(member, "fget", member)) for member in members)


def _without_addresses(text: str) -> str:
    return re.sub(r" at 0x\w+", "", text)


def _children(visit: _Visit) -> Iterator[_Visit]:
    value = visit.value
    if inspect.isfunction(value):
        yield from _used_by_function(visit)
    elif isinstance(value, list | tuple | deque | dict | types.MappingProxyType | UserDict):
        pairs = value.items() if isinstance(value, Mapping) else enumerate(value)
        for place, (key, item) in enumerate(pairs):
            yield visit.child(f"[{key if isinstance(key, str | int) else place}]", item)
            if not isinstance(key, str | int):
                yield visit.child(f"[key {place}]", key, _Use.DIGEST)
        if _is_users_instance(value):
            yield from _attributes(visit)
    elif isinstance(value, functools.partial):
        yield visit.child("[function]", value.func)
        yield visit.child("/arguments", value.args)
        yield from (visit.child(f"/{name}", item) for name, item in value.keywords.items())
    elif inspect.ismethod(value):
        yield visit.child("[self]", value.__self__)
        yield visit.child("[function]", value.__func__, _Use.DIGEST)
    elif isinstance(value, types.BuiltinMethodType | types.MethodWrapperType):
        if value.__name__ not in _CHANGING_METHODS and not inspect.ismodule(value.__self__):
            yield visit.child("[self]", value.__self__, _Use.DIGEST)
    elif isinstance(value, property | functools.cached_property):
        yield visit.child("[getter]", getattr(value, "fget", None) or getattr(value, "func", None))
    elif inspect.isclass(value):
        yield from _class_members(visit)
    elif not inspect.ismodule(value):
        yield from _attributes(visit)


def _used_by_function(visit: _Visit) -> Iterator[_Visit]:
    """What a function can reach. Of the user's modules, that is the attributes that it names."""
    waiting, modules = list(_variables(visit)), set()
    while waiting:
        yield (child := waiting.pop(0))
        module = child.value
        is_users = inspect.ismodule(module) and user_code.is_users_module(module.__name__)
        if is_users and module not in modules:
            modules.add(module)
            used = user_code.names_used(visit.value) & vars(module).keys()
            waiting += [child.child(f".{n}", vars(module)[n], _Use.DIGEST) for n in sorted(used)]


def _variables(visit: _Visit) -> Iterator[_Visit]:
    function = visit.value
    code = function.__code__
    for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
        with contextlib.suppress(ValueError):  # the variable has no value yet
            yield visit.child(f"/{name}", cell.cell_contents)
    positional = reversed(code.co_varnames[: code.co_argcount])
    defaults = dict(zip(positional, reversed(function.__defaults__ or ()), strict=False))
    for name, default in (defaults | (function.__kwdefaults__ or {})).items():
        yield visit.child(f"/{name}", default)
    if user_code.is_users_function(function):
        attributes = {name: x for name, x in vars(function).items() if not name.startswith("_")}
        for name, value in (user_code.globals_used(function) | attributes).items():
            yield visit.child(f"/{name}", value, _Use.DIGEST)


def _class_members(visit: _Visit) -> Iterator[_Visit]:
    for base in visit.value.__mro__:
        if user_code.is_users_module(base.__module__):
            parent = visit.in_users_code(base.__qualname__)
            for name, member in vars(base).items():
                is_annotation = name.startswith("__annotate")  # which holds the class's line number
                if not is_annotation and (callable(member) or not name.startswith("__")):
                    yield parent.child(f"/{base.__name__}.{name}", member, _Use.DIGEST)


def _attributes(visit: _Visit) -> Iterator[_Visit]:
    """The attributes of an instance. Of a library's objects, it follows only a few."""
    value, kind = visit.value, type(visit.value)
    with contextlib.suppress(Exception):
        yield visit.child("/__wrapped__", value.__wrapped__)
    is_ours = user_code.is_built_in_module(kind.__module__)
    if is_ours and hasattr(kind, "definition"):
        for name, item in value.definition().items():
            yield visit.child(f"/{name}", item, _Use.DIGEST)
        return
    is_namespace = kind in (types.SimpleNamespace, argparse.Namespace)
    is_users = is_namespace or user_code.is_users_module(kind.__module__)
    is_frozen = getattr(getattr(kind, "__dataclass_params__", None), "frozen", False)
    settings = _setting_names(value) if visit.use is _Use.SETTING else []
    fields = [f.name for f in dataclasses.fields(value)] if dataclasses.is_dataclass(value) else []
    slots = {name: getattr(value, name, None) for name in _slot_names(kind)}
    for name, item in (slots | getattr(value, "__dict__", {})).items():
        if name in settings:
            yield visit.child(f"/{name}", item)
        elif is_users or (is_frozen if is_ours else name in fields):
            yield visit.child(f"/{name}", item, _Use.DIGEST)
        elif is_ours:
            yield visit.child(f"/{name}", item, _Use.IGNORED)
    if is_users:
        yield visit.child("[class]", kind, _Use.DIGEST)


def _slot_names(kind: type) -> Iterator[str]:
    for base in kind.__mro__:
        members = vars(base).items() if "__slots__" in vars(base) else ()
        yield from (name for name, member in members if inspect.ismemberdescriptor(member))


def _setting_names(value: Any) -> list[str]:
    """The attributes that hold settings: a dataclass's fields, or a callable's public ones."""
    if isinstance(value, Task):
        return []
    if dataclasses.is_dataclass(value):
        return [field.name for field in dataclasses.fields(value)]
    if callable(value):
        return [name for name in getattr(value, "__dict__", {}) if not name.startswith("_")]
    return []
