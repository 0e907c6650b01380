"""Values that are not arrays, such as texts and trees.

Users see them as `Objects`, which keeps each as JSON. The engine holds only `ObjectRefs`, which are
numbers that point into an `ObjectTable`.
"""

import contextlib
import copy
import hashlib
import json
import logging
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np

from nichekit.engine.errors import UserError, describe, shown
from nichekit.engine.types import Tree
from nichekit.files import json_values

_log = logging.getLogger("nichekit")
_NULL = "null"  # its reference is 0, so it is what an empty slot holds


@dataclass(eq=False)
class Codec:
    """Converts between a user's value and its JSON text."""

    encode: Callable[[Any], Any] | None = None
    decode: Callable[[Any], Any] | None = None
    _has_warned: bool = False

    def text(self, value: Any) -> str:
        """The value's JSON. It refuses a value that would not come back from that."""
        if not self.encode:
            json_values.require_plain(value)
            return _dumps(value, lambda: value, "There is no JSON")
        try:
            encoded = self.encode(value)
            keys = json_values.dict_keys(encoded)
        except Exception as error:
            raise UserError(
                f"`encode` gave no JSON for {shown(value)}: {describe(error)}"
            ) from error
        try:
            text = _dumps(value, lambda: encoded, "`encode` gave no JSON")
            self._check_round_trip(value, text, keys)
        except UserError:  # plain JSON is easier to read, so tags come second
            text = _dumps(value, lambda: json_values.tagged(encoded), "`encode` gave no JSON")
            self._check_round_trip(value, text, keys)
        return text

    def value(self, text: str) -> Any:
        parsed = json_values.loads(text)
        return self.decode(parsed) if self.decode and text != _NULL else parsed

    def objects(self, values: Any) -> "Objects":
        """The values as `Objects` with this codec, unless they are `Objects` already."""
        return values if isinstance(values, Objects) else Objects(values, self.encode, self.decode)

    def _check_round_trip(self, value: Any, text: str, keys: Any) -> None:
        assert self.encode
        if text == _NULL and value is not None:
            raise UserError(
                f"`encode` gave None for {shown(value)}, and that stands for an empty slot. "
                "Wrap what it gives in a list."
            )
        try:
            back = self.value(text)
            has_other_keys = not all(isinstance(key, str) for key in keys)
            keys_changed = has_other_keys and json_values.dict_keys(self.encode(back)) != keys
        except Exception as error:
            raise UserError(f"`decode` fails on what `encode` gave: {describe(error)}") from error
        change = "texts as its keys" if keys_changed else json_values.flattened_part(value, back)
        if change:
            raise UserError(
                f"{shown(value)} would come back from JSON with {change}. Have `decode` undo that."
            )
        if not self._has_warned and "NaN" not in text and _differ(value, back):
            self._has_warned = True
            message = "%s comes back from `encode` and `decode` as %s, which is used in its place."
            _log.warning(message, shown(value), shown(back))


def _dumps(value: Any, json_form: Callable[[], Any], problem: str) -> str:
    try:
        return json_values.dumps(json_form())
    except Exception as error:
        raise UserError(f"{problem} for {shown(value)}: {describe(error)}") from error


def _differ(one: Any, other: Any) -> bool:
    """Whether two values say that they are unequal. Many classes cannot tell."""
    with contextlib.suppress(Exception):
        return (one == other) is False and (one == copy.deepcopy(one)) is True
    return False


class Objects(Sequence[Any]):
    """Genotypes or extras that are not arrays, such as texts or trees. It reads like a list.

    Each value is stored as JSON, so reading one gives you a fresh copy. A value that would not come
    back as it was is refused. Like the other parts of a population, it can also be indexed by a
    mask or an array.

    Args:
        values: Texts or any other JSON values, or anything that `encode` takes.
        encode: From one of your values to a JSON value.
        decode: From that JSON value back to your value.
    """

    def __init__(
        self,
        values: Iterable[Any],
        encode: Callable[[Any], Any] | None = None,
        decode: Callable[[Any], Any] | None = None,
    ) -> None:
        is_single = isinstance(values, str | bytes | Mapping) or hasattr(values, "columns")
        if is_single or not isinstance(values, Iterable):
            raise UserError(f"Objects takes a list of values, not {shown(values)}.")
        if (encode or decode) and not (callable(encode) and callable(decode)):
            raise UserError("`encode` and `decode` must both be functions, or both be left out.")
        self._codec = Codec(encode, decode)
        self._texts = np.array([self._codec.text(value) for value in values], object)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the collection, like an array's."""
        return self._texts.shape

    def __len__(self) -> int:
        return len(self._texts)

    def __getitem__(self, where: Any) -> Any:
        texts = self._texts[np.asarray(where) if isinstance(where, jax.Array) else where]
        return (
            self._codec.value(texts)
            if isinstance(texts, str)
            else from_json_texts(texts, self._codec)
        )

    def __iter__(self) -> Iterator[Any]:
        return (self[row] for row in range(len(self)))

    def __add__(self, other: "Objects") -> "Objects":
        """These followed by the others, all with the `decode` of these."""
        if not isinstance(other, Objects):
            return NotImplemented
        return from_json_texts(np.concatenate([self._texts, other._texts]), self._codec)

    def __eq__(self, other: object) -> bool:
        if isinstance(other, Objects):
            pairs = zip(self._texts.flat, other._texts.flat, strict=False)
            return self.shape == other.shape and all(
                a == b or json.loads(a) == json.loads(b) for a, b in pairs
            )
        return isinstance(other, list | tuple) and list(self) == list(other)

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        values = map(self._codec.value, self._texts.flat)
        return np.fromiter(values, object, self._texts.size).reshape(self.shape)

    def __repr__(self) -> str:
        first = [shown(value) for value in self[:3]]
        if len(self) > 3:
            first.append(f"{len(self) - 3} more")
        return f"Objects([{', '.join(first)}])"


def from_json_texts(texts: Any, codec: Codec | None = None) -> Objects:
    """Wraps JSON texts as `Objects`, without checking or decoding them."""
    objects = Objects.__new__(Objects)
    objects._texts, objects._codec = np.asarray(texts, object), codec or Codec()
    return objects


def json_texts(objects: Objects) -> np.ndarray:
    """Returns the JSON text of each object, as an array of the same shape."""
    return objects._texts


def codec_of(objects: Objects) -> Codec:
    return objects._codec


def as_bytes(objects: Objects) -> bytes:
    """Serialises the objects as one JSON document, which `from_bytes` reads."""
    values = ",\n".join(json_texts(objects).flat)
    return f'{{"shape": {list(objects.shape)}, "values": [\n{values}\n]}}'.encode()


def from_bytes(data: bytes) -> Objects:
    stored = json.loads(data)
    return from_json_texts(
        np.array([json_values.dumps(x) for x in stored["values"]], object).reshape(stored["shape"])
    )


class ObjectTable:
    """Holds the objects that the engine has references to.

    A reference is a digest of the object's JSON, so equal objects have the same one in any process,
    and references are never stored. The `permanent` objects are never freed.
    """

    def __init__(self, codec: Codec | None = None, permanent: Objects | None = None) -> None:
        self.codec, self._texts = codec or Codec(), {0: _NULL}
        if permanent is not None:
            self.put(permanent)
        self._permanent = dict(self._texts)

    def __len__(self) -> int:
        return len(self._texts)

    def put(self, objects: Objects) -> "ObjectRefs":
        """Adds the objects to the table, and returns references to them."""
        texts = json_texts(objects).ravel().tolist()
        digests = (hashlib.blake2b(text.encode(), digest_size=8).digest() for text in texts)
        numbers = np.frombuffer(b"".join(digests), np.uint64) * (np.array(texts, object) != _NULL)
        self._texts.update(zip(numbers.tolist(), texts, strict=True))
        return ObjectRefs(numbers.view(np.uint32).reshape(*objects.shape, 2), self)

    def get(self, refs: "ObjectRefs") -> Objects:
        """Returns the objects that these references point to."""
        try:
            texts = np.array([self._texts[number] for number in _ref_numbers(refs)], object)
        except KeyError:
            raise UserError(
                "An object has been changed as if it were an array of numbers. "
                "Vary objects with nichekit.host_operator."
            ) from None
        return from_json_texts(texts.reshape(refs.shape), self.codec)

    def keep_only(self, numbers: set[int]) -> None:
        self._texts = self._permanent | {n: self._texts[n] for n in numbers & self._texts.keys()}


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class ObjectRefs:
    """References to objects in a table. The engine only copies and moves these."""

    words: Any  # [..., 2]: each 64-bit reference as two 32-bit words
    table: ObjectTable = field(metadata={"static": True})

    @property
    def shape(self) -> tuple[int, ...]:
        return self.words.shape[:-1]

    def __eq__(self, other: object) -> bool:
        """Comparing with a number fails, where Python would quietly say False."""
        if isinstance(other, int | float | str | np.ndarray | jax.Array):
            raise TypeError("These are objects, and JAX cannot compare them with anything.")
        return isinstance(other, ObjectRefs) and vars(self) == vars(other)


def is_objects(value: Any) -> bool:
    return isinstance(value, ObjectRefs | Objects)


def holds_objects(tree: Tree) -> bool:
    """Whether the pytree has objects in it, which a component can move but not compute with."""
    return any(map(is_objects, jax.tree.leaves(tree, is_leaf=is_objects)))


def resolve_refs(tree: Tree) -> Tree:
    """Returns the pytree with `Objects` in place of each `ObjectRefs`."""
    return jax.tree.map(
        lambda x: x.table.get(x) if isinstance(x, ObjectRefs) else x, tree, is_leaf=is_objects
    )


def free_unreferenced(tree: Tree) -> None:
    """Frees the objects that this pytree does not refer to, in each table that it uses."""
    needed: dict[ObjectTable, set[int]] = {}
    for leaf in jax.tree.leaves(tree, is_leaf=is_objects):
        if isinstance(leaf, ObjectRefs):
            needed.setdefault(leaf.table, set()).update(_ref_numbers(leaf))
    for table, numbers in needed.items():
        table.keep_only(numbers)


def _ref_numbers(refs: ObjectRefs) -> list[int]:
    return np.ascontiguousarray(refs.words, np.uint32).view(np.uint64).ravel().tolist()
