"""Values that are not arrays: as their user has them, as JSON, and as numbers in the engine."""

import hashlib
import json
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import numpy as np

from nichekit.engine.errors import UserError, describe
from nichekit.engine.types import Tree

_NULL = "null"  # has the number 0, and so fills empty slots


class Codec(NamedTuple):
    """Between a user's value and its JSON text."""

    encode: Callable[[Any], Any] | None = None
    decode: Callable[[Any], Any] | None = None

    def text(self, value: Any) -> str:
        if not self.encode:
            _require_json(value)
        try:
            return _dumped(self.encode(value) if self.encode else value)
        except Exception as error:
            raise UserError(
                f"`encode` gave no JSON for {value!r:.60}: {describe(error)}"
            ) from error

    def value(self, text: str) -> Any:
        found = json.loads(text)
        return self.decode(found) if self.decode and text != _NULL else found


class Objects(Sequence[Any]):
    """Genotypes or extras that are not arrays, such as texts or trees. It reads like a list.

    Each is kept as JSON, so every look at one gives a copy of your own. It can be indexed by a mask
    or an array too, as the other parts of a population can.

    Args:
        values: Texts or any other JSON values, or anything that `encode` takes.
        encode: From one of your values to a JSON value.
        decode: And back.
    """

    def __init__(
        self,
        values: Iterable[Any],
        encode: Callable[[Any], Any] | None = None,
        decode: Callable[[Any], Any] | None = None,
    ) -> None:
        if isinstance(values, str | bytes | Mapping) or not isinstance(values, Iterable):
            raise UserError(f"Objects takes a list of values, not {values!r:.60}.")
        if (encode or decode) and not (callable(encode) and callable(decode)):
            raise UserError("`encode` and `decode` must both be functions, or both be left out.")
        self._codec = Codec(encode, decode)
        self._texts = np.array([self._codec.text(value) for value in values], object)
        try:
            self._codec.value(next(iter(self._texts), _NULL))
        except Exception as error:
            raise UserError(f"`decode` fails on what `encode` gave: {describe(error)}") from error

    @property
    def shape(self) -> tuple[int, ...]:
        """As of an array."""
        return self._texts.shape

    def __len__(self) -> int:
        return len(self._texts)

    def __getitem__(self, where: Any) -> Any:
        found = self._texts[np.asarray(where) if isinstance(where, jax.Array) else where]
        return self._codec.value(found) if isinstance(found, str) else of(found, self._codec)

    def __iter__(self) -> Iterator[Any]:
        return (self[row] for row in range(len(self)))

    def __eq__(self, other: object) -> bool:
        if isinstance(other, Objects):
            return np.array_equal(self._texts, other._texts)
        return isinstance(other, list | tuple) and list(self) == list(other)

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        values = map(self._codec.value, self._texts.flat)
        return np.fromiter(values, object, self._texts.size).reshape(self.shape)

    def __repr__(self) -> str:
        shown = [f"{value!r:.70}" for value in self[:3]] + [f"{len(self) - 3} more"] * (
            len(self) > 3
        )
        return f"Objects([{', '.join(shown)}])"


def of(texts: Any, codec: Codec | None = None) -> Objects:
    """The objects that these JSON texts stand for."""
    made = Objects.__new__(Objects)
    made._texts, made._codec = np.asarray(texts, object), codec or Codec()
    return made


def texts_of(objects: Objects) -> np.ndarray:
    return objects._texts


def codec_of(objects: Objects) -> Codec:
    return objects._codec


def as_bytes(objects: Objects) -> bytes:
    values = ",\n".join(texts_of(objects).flat)
    return f'{{"shape": {list(objects.shape)}, "values": [\n{values}\n]}}'.encode()


def from_bytes(data: bytes) -> Objects:
    found = json.loads(data)
    return of(np.array([_dumped(x) for x in found["values"]], object).reshape(found["shape"]))


class Shelf:
    """Holds the objects that the engine has numbers for. A number is a digest of the text.

    So equal objects have one number, in any process, and no number ever needs storing.
    """

    def __init__(self, codec: Codec | None = None, kept: Objects | None = None) -> None:
        self.codec, self._texts = codec or Codec(), {0: _NULL}
        if kept is not None:
            self.put(kept)
        self._kept = dict(self._texts)

    def __len__(self) -> int:
        return len(self._texts)

    def put(self, objects: Objects) -> "Numbers":
        texts = texts_of(objects).ravel().tolist()
        digests = (hashlib.blake2b(text.encode(), digest_size=8).digest() for text in texts)
        numbers = np.frombuffer(b"".join(digests), np.uint64) * (np.array(texts, object) != _NULL)
        self._texts.update(zip(numbers.tolist(), texts, strict=True))
        return Numbers(numbers.view(np.uint32).reshape(*objects.shape, 2), self)

    def get(self, numbers: "Numbers") -> Objects:
        try:
            texts = np.array([self._texts[number] for number in _listed(numbers)], object)
        except KeyError:
            raise UserError(
                "An object has been changed as if it were an array of numbers. "
                "Vary objects with nichekit.host_operator."
            ) from None
        return of(texts.reshape(numbers.shape), self.codec)

    def keep_only(self, numbers: set[int]) -> None:
        self._texts = self._kept | {n: self._texts[n] for n in numbers & self._texts.keys()}


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Numbers:
    """Objects as the engine holds them. It only ever copies and moves these."""

    words: Any  # [..., 2], of 32 bits
    shelf: Shelf = field(metadata={"static": True})

    @property
    def shape(self) -> tuple[int, ...]:
        return self.words.shape[:-1]


def is_objects(value: Any) -> bool:
    return isinstance(value, Numbers | Objects)


def holds_objects(tree: Tree) -> bool:
    """Whether any of it is objects, which a component can copy and move, but not compute with."""
    return any(map(is_objects, jax.tree.leaves(tree, is_leaf=is_objects)))


def revealed(tree: Tree) -> Tree:
    """With `Objects` in place of their numbers."""
    return jax.tree.map(
        lambda x: x.shelf.get(x) if isinstance(x, Numbers) else x, tree, is_leaf=is_objects
    )


def forget_all_but(tree: Tree) -> None:
    """Frees every object that this does not refer to, on each shelf that it does refer to."""
    needed: dict[Shelf, set[int]] = {}
    for leaf in jax.tree.leaves(tree, is_leaf=is_objects):
        if isinstance(leaf, Numbers):
            needed.setdefault(leaf.shelf, set()).update(_listed(leaf))
    for shelf, numbers in needed.items():
        shelf.keep_only(numbers)


def _listed(numbers: Numbers) -> list[int]:
    return np.ascontiguousarray(numbers.words, np.uint32).view(np.uint64).ravel().tolist()


def _dumped(value: Any) -> str:
    text = json.dumps(value, ensure_ascii=False, separators=(",", ":"), default=_plain)
    return text.encode(errors="backslashreplace").decode()  # as JSON escapes half of a pair


def _plain(value: Any) -> Any:
    if not isinstance(value, np.generic | np.ndarray | jax.Array):
        raise TypeError(f"a {type(value).__name__} is not JSON")
    return value.tolist()


def _require_json(value: Any) -> None:
    """Refuses what would come back as something else, such as a tuple."""
    waiting = [(value, 0)]
    while waiting:
        part, depth = waiting.pop()
        if depth > 400:
            raise UserError("It holds itself, or is nested over 400 deep.")
        if isinstance(part, list):
            waiting += [(each, depth + 1) for each in part]
        elif isinstance(part, dict) and all(isinstance(key, str) for key in part):
            waiting += [(each, depth + 1) for each in part.values()]
        elif not isinstance(part, str | int | float | None | np.integer | np.floating | np.bool_):
            what = (
                "dict whose keys are not texts" if isinstance(part, dict) else type(part).__name__
            )
            raise UserError(
                f"JSON has no {what}, as in {value!r:.60}. Use texts, numbers, lists and dicts, "
                "or give nichekit.Objects an `encode` and a `decode`."
            )
