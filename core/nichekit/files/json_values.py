"""Converts values to JSON and back, and finds the ones that would not come back as they were."""

import collections
import dataclasses
import enum
import json
import re
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import numpy as np

from nichekit.engine.errors import UserError, shown

_PLAIN = (str, int, float, bool, type(None), list, dict)
# A dict with one of these as its only key stands for a tuple, or for a dict with other keys.
_TAG, _TUPLE, _PAIRS = "__nichekit_", "__nichekit_tuple__", "__nichekit_pairs__"
_SURROGATE_PAIR = re.compile("[\ud800-\udbff][\udc00-\udfff]")
# Deeper values overflow Python's stack as they are pickled for a worker, or as they are parsed.
_DEEPEST_PLAIN, _DEEPEST_ENCODED = 400, 800


def dumps(value: Any) -> str:
    text = json.dumps(value, ensure_ascii=False, separators=(",", ":"), default=_array_to_list)
    if not text.isascii() and _SURROGATE_PAIR.search(text):
        raise ValueError("JSON would join two halves of a surrogate pair into one character")
    return text.encode(errors="backslashreplace").decode()  # as JSON escapes half of a pair


def loads(text: str) -> Any:
    return json.loads(text, object_hook=_untagged) if _TAG in text else json.loads(text)


def tagged(value: Any) -> Any:
    """A form of the value from which `loads` gives back its tuples and the types of its keys."""
    if isinstance(value, dict):
        return with_any_keys({key: tagged(part) for key, part in value.items()})
    if isinstance(value, list | tuple):
        parts = list(map(tagged, value))
        return {_TUPLE: parts} if isinstance(value, tuple) else parts
    return value


def with_any_keys(items: Mapping[Any, Any]) -> dict[str, Any]:
    """A dict that JSON can hold, and from which `loads` gives these items whatever their keys."""
    if all(isinstance(key, str) for key in items):
        return {str.__str__(key): value for key, value in items.items()}
    return {_PAIRS: [[_key_to_json(key), value] for key, value in items.items()]}


def require_plain(value: Any) -> None:
    """Refuses what would come back as something else, such as a tuple."""
    for part in _parts(value, _DEEPEST_PLAIN):
        if what := _why_not_plain(part):
            raise UserError(
                f"JSON has no {what}, as in {shown(value)}. Use texts, numbers, lists and dicts, "
                "or give nichekit.Objects an `encode` and a `decode`."
            )


def dict_keys(encoded: Any) -> collections.Counter[Any]:
    """How often each key occurs in the dicts of a value. JSON turns them all into texts."""
    dicts = (part for part in _parts(encoded, _DEEPEST_ENCODED) if isinstance(part, dict))
    return collections.Counter(key for part in dicts for key in part)


def flattened_part(value: Any, back: Any) -> str:
    """Describes a part of `value` that is only its JSON form in `back`, if there is one."""
    waiting, seen = list(_matching_parts(value, back)), set()
    if isinstance(value, dict):
        waiting.append((value, back))
    while waiting:
        before, after = waiting.pop()
        if type(before) in _PLAIN[:5] or id(before) in seen:
            continue
        seen.add(id(before))
        lost_class = type(after) in (list, dict) and not isinstance(before, type(after))
        is_subclass = isinstance(before, _PLAIN) and type(before) not in _PLAIN
        lost_state = is_subclass and (isinstance(before, enum.Enum) or _own_attributes(before))
        if lost_class or (lost_state and type(after) in _PLAIN):
            return f"its {type(before).__name__} {shown(before)} as a {type(after).__name__}"
        if isinstance(before, dict) and isinstance(after, dict):
            for key in before.keys() - after.keys():
                if isinstance(key, int | float | None) and json.dumps(key) in after:
                    return f"its key {key!r} as a text"
        waiting += _matching_parts(before, after)
    return ""


def _matching_parts(one: Any, other: Any) -> list[tuple[Any, Any]]:
    if isinstance(one, list | tuple) and isinstance(other, list | tuple):
        return list(zip(one, other, strict=False))
    mine, theirs = _named_parts(one), _named_parts(other)
    return [(part, theirs[name]) for name, part in mine.items() if name in theirs]


def _named_parts(value: Any) -> Mapping[Any, Any]:
    if isinstance(value, Mapping):
        return value
    if dataclasses.is_dataclass(value):
        return {field.name: getattr(value, field.name, None) for field in dataclasses.fields(value)}
    attributes = {} if callable(value) else getattr(value, "__dict__", {})
    return {name: part for name, part in attributes.items() if not name.startswith("_")}


def _parts(value: Any, deepest: int) -> Iterator[Any]:
    """The value, and everything in its lists, tuples and dicts."""
    waiting = [(value, 0)]
    while waiting:
        part, depth = waiting.pop()
        if depth > deepest:
            raise UserError(f"It holds itself, or is nested over {deepest} deep.")
        yield part
        if isinstance(part, list | tuple | dict):
            inner = part.values() if isinstance(part, dict) else part
            waiting += [(item, depth + 1) for item in inner]


def _why_not_plain(part: Any) -> str:
    """What to call a part that JSON cannot hold, or `""` if it can."""
    kind = type(part)
    if isinstance(part, dict) and any(not isinstance(k, str) or _why_not_plain(k) for k in part):
        return "dict whose keys are not texts"
    if kind in _PLAIN or (isinstance(part, np.generic) and part.dtype.kind in "biufU"):
        return ""
    if not isinstance(part, _PLAIN) or isinstance(part, enum.Enum):
        return kind.__name__
    own = _own_attributes(part)
    return f"{kind.__name__} with the attribute `{own[0]}`" if own else ""


def _own_attributes(value: Any) -> list[str]:
    slots = [name for base in type(value).__mro__ for name in vars(base).get("__slots__", ())]
    filled = (name for name in slots if not name.startswith("__") and hasattr(value, name))
    return [*getattr(value, "__dict__", ()), *filled]


def _key_to_json(key: Any) -> Any:
    return list(map(_key_to_json, key)) if isinstance(key, tuple) else key


def _key_from_json(key: Any) -> Any:
    return tuple(map(_key_from_json, key)) if isinstance(key, list) else key


def _untagged(parsed: dict[str, Any]) -> Any:
    if parsed.keys() == {_TUPLE}:
        return tuple(parsed[_TUPLE])
    if parsed.keys() != {_PAIRS}:
        return parsed
    return {_key_from_json(key): value for key, value in parsed[_PAIRS]}


def _array_to_list(value: Any) -> Any:
    if not isinstance(value, np.generic | np.ndarray | jax.Array) or value.dtype.kind in "mM":
        raise TypeError(f"a {type(value).__name__} is not JSON")
    return value.tolist()
