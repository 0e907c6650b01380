"""Seeded generators of what ordinary programs return, and what it means to get that back."""

import collections
import dataclasses
import datetime
import decimal
import enum
import importlib.util
from collections.abc import Mapping

import numpy as np
import pandas

HAS_TORCH = bool(importlib.util.find_spec("torch"))
NAMES = ["loss", "val/loss", "0", "1", "", "é 漢", "a.json", "fitness", "=1+1", "x\ny", "/", "file"]
Stats = collections.namedtuple("Stats", "mean spread")


class Individual(list):
    """As DEAP makes them."""


class Status(enum.StrEnum):
    DONE = "done"


@dataclasses.dataclass
class Design:
    part: object


def pick(random, choices):
    return choices[random.integers(len(choices))]


def individual():
    made = Individual(["a", 0.5])
    made.strategy = 0.25
    return made


def leaf(random):
    """A value that nichekit must keep as an extra."""
    return pick(
        random,
        [
            *(None, True, 0, -3, 2**24 + 1, 2**31, -(2**63) - 1, 10**40, 0.5, -1e-7, float("inf")),
            *("", "007", "1e3", "12345678901234567890", "null", "NaN", "é\r\n\0", "\ud83d"),
            *([], {}, [[]], Status.DONE, np.str_("42"), np.int64(2**40 + 1), np.float16(0.25)),
            np.array([1.5, 2.5], ">f4"),
            np.array([1, 2, 3], np.uint8),
            np.array(["007", "8"]),
            np.array(["007", 8], object),
            np.zeros((0, 2)),
            pandas.Series(["007", None]),
            pandas.Series([2**53 + 1, None], dtype="Int64"),
            pandas.Series([0.5, 0.25], index=[7, 3]),
            pandas.Series(["1", "2"], dtype="category"),
        ],
    )


def extra(random, depth=2):
    """A leaf, or containers of leaves, whose keys may be odd."""
    if not depth or random.random() < 0.5:
        return leaf(random)
    parts = [extra(random, depth - 1) for _ in range(random.integers(3))]
    keys = pick(random, [NAMES, [3, 5, 8], [1, "1", None], [(0, 1), (1, 0)]])
    named = {pick(random, keys): part for part in parts}
    return pick(random, [parts, named, collections.OrderedDict(named)])


def unstorable(random):
    """A value that no file of ours can hold."""
    loop = []
    loop.append(loop)
    day = datetime.date(2020, 1, 1)
    others = [{1}, b"x", 1j, day, np.datetime64(day, "ns"), individual(), loop, object(), 10**5000]
    others.append("\ud83d" + "\ude00")
    return pick(random, others)


def genotype(random, depth=3):
    """Anything that somebody might evolve, whether it can be stored or not."""
    if not depth or random.random() < 0.3:
        plain = [None, True, 7, 10**40, 0.1, "007", "null", np.float32(0.1)]
        odd = [Status.DONE, individual(), (), decimal.Decimal("0.1"), np.arange(2), {1}]
        return pick(random, plain if random.random() < 0.8 else odd)
    parts = [genotype(random, depth - 1) for _ in range(random.integers(1, 3))]
    named = {pick(random, ["a", "b", "0", "a/b", 0]): part for part in parts}
    return pick(random, [parts, parts, named, named, tuple(parts), Design(parts[0])])


def is_exactly(given, back):
    """Whether a genotype is equal, and has kept its classes and attributes at every depth."""
    if isinstance(given, np.generic):
        given = given.item()
    if type(given) is not type(back) or vars_of(given).keys() != vars_of(back).keys():
        return False
    if isinstance(given, Design):
        return is_exactly(given.part, back.part)
    if isinstance(given, dict):
        return list(given) == list(back) and all(map(is_exactly, given.values(), back.values()))
    if isinstance(given, list | tuple):
        return len(given) == len(back) and all(map(is_exactly, given, back))
    return bool(np.all(given == back))


def vars_of(value):
    return getattr(value, "__dict__", {})


def is_kept(given, back):
    """Whether an extra is equal, as the manual means that.

    Any sequence may become another, floats have 32 bits, and None among numbers is NaN.
    """
    if hasattr(given, "detach"):
        given = given.detach().float()
    if isinstance(given, pandas.Series):
        given = [None if pandas.isna(x) else x for x in given.astype(object)]
    given, back = (x.tolist() if hasattr(x, "tolist") else x for x in (given, back))
    if isinstance(given, Mapping):
        same_keys = isinstance(back, Mapping) and given.keys() == back.keys()
        return same_keys and all(is_kept(given[key], back[key]) for key in given)
    if isinstance(given, list | tuple):
        is_alike = isinstance(back, list | tuple) and len(given) == len(back)
        return is_alike and all(map(is_kept, given, back))
    if given is None:
        return back is None or (isinstance(back, float) and np.isnan(back))
    if isinstance(given, float) and isinstance(back, int | float):
        return np.float32(given) == np.float32(back)
    return isinstance(given, str) == isinstance(back, str) and given == back
