"""Records a pytree's structure as JSON, and rebuilds the pytree from that and its named arrays.

In an *outline*, a leaf is a text such as "float32[3]" or "objects", and a dict whose keys are texts
is a dict. Any other node is a list that begins with its kind: `["list", ...]`, `["tuple", ...]`,
`["dict", [key, outline], ...]`, or `["fields", [name, outline], ...]` for a class.
"""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import jax
from jax.tree_util import DictKey, GetAttrKey

from nichekit.engine.types import Tree
from nichekit.files import objects


class Fields(dict[str, Any]):
    """Stands in for a stored instance whose class is not at hand. `x.name` is `x["name"]`."""

    def __getattr__(self, name: str) -> Any:
        if name not in self:
            raise AttributeError(name)
        return self[name]


def _flatten(fields: Fields) -> tuple[Any, Any]:
    return [(GetAttrKey(name), x) for name, x in fields.items()], tuple(fields)


jax.tree_util.register_pytree_with_keys(
    Fields, _flatten, lambda names, values: Fields(zip(names, values, strict=True))
)


def outline(tree: Tree) -> Any:
    """The structure of a pytree of arrays and objects, as a JSON value."""
    if tree is None:
        return None
    if objects.is_objects(tree):
        return "objects"
    if hasattr(tree, "dtype"):
        return f"{tree.dtype}{list(tree.shape)}"
    children = jax.tree.leaves_with_path(tree, lambda node: node is not tree)
    parts = [(path[0], outline(child)) for path, child in children]
    if isinstance(tree, Mapping) and all(isinstance(key, DictKey) for key, _ in parts):
        if all(isinstance(key.key, str) for key, _ in parts):
            return {key.key: part for key, part in parts}
        return ["dict", *([_plain_key(key.key), part] for key, part in parts)]
    if parts and all(isinstance(key, GetAttrKey | DictKey) for key, _ in parts):
        return ["fields", *([path_name((key,)), part] for key, part in parts)]
    return ["list" if isinstance(tree, list) else "tuple", *(part for _, part in parts)]


def rebuild(arrays: Mapping[str, Any], stored_outline: Any) -> Tree:
    """The pytree of these named arrays. It is guessed if the outline is absent or does not fit."""
    used = set()

    def fetch(name: str) -> Any:
        used.add(name)
        return arrays[name]

    try:
        tree = _build(stored_outline, (), fetch)
    except KeyError:
        return guess(arrays)
    return tree if stored_outline is not None and used == arrays.keys() else guess(arrays)


def guess(arrays: Mapping[str, Any]) -> dict[str, Any]:
    """Nests arrays by their names. Each level is a dict, or a tuple if its keys count from 0."""
    tree: dict[str, Any] = {}
    for name, array in arrays.items():
        *parents, last = name.split("/")
        functools.reduce(lambda level, key: level.setdefault(key, {}), parents, tree)[last] = array
    return _with_tuples(tree)


def path_name(path: Any) -> str:
    """The name of the leaf at a path, such as `genotypes/params/Dense_0/bias`."""
    return jax.tree_util.keystr(path, simple=True, separator="/")


def _build(node: Any, path: tuple[Any, ...], fetch: Callable[[str], Any]) -> Tree:
    def by_key(pairs: Any) -> dict[Any, Tree]:
        return {key: _build(part, (*path, key), fetch) for key, part in pairs}

    match node:
        case str():
            return fetch("/".join(map(str, path)))
        case dict():
            return by_key(node.items())
        case ["dict", *pairs]:
            return by_key((tuple(key) if isinstance(key, list) else key, x) for key, x in pairs)
        case ["fields", *pairs]:
            return Fields(by_key(pairs))
        case [kind, *parts]:
            return (list if kind == "list" else tuple)(by_key(enumerate(parts)).values())
    return None


def _plain_key(key: Any) -> Any:
    """The key itself if JSON can hold it, and otherwise the text that it has in a leaf's name."""
    parts = key if type(key) is tuple else [key]
    if all(type(part) in (int, float, bool, str, type(None)) for part in parts):
        return key
    return key.item() if hasattr(key, "item") else str(key)


def _with_tuples(level: Any) -> Any:
    if not isinstance(level, dict):
        return level
    places = [str(place) for place in range(len(level))]
    if level and level.keys() == set(places):
        return tuple(_with_tuples(level[place]) for place in places)
    return {key: _with_tuples(value) for key, value in level.items()}
