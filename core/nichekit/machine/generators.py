"""The random generators outside JAX that this process holds. It imports no JAX."""

import gc
import hashlib
import pickle
import random
from typing import Any, NamedTuple

import numpy as np


class Used(NamedTuple):
    state: str  # a digest of the one that it had before
    is_global: bool  # whether it is the one behind `np.random.normal` or `random.random`


class Watch:
    """Tells which of the generators that exist now are drawn from later."""

    def __init__(self, pythons_too: bool = False) -> None:
        """Libraries draw from Python's, in threads too, for such things as the names of files."""
        kinds = {*np.random.BitGenerator.__subclasses__(), *[random.Random] * pythons_too}
        found = [each for each in gc.get_objects() if type(each) in kinds]
        self._globals = np.random.get_bit_generator(), random.random.__self__  # type: ignore
        self._states = {each: _state(each) for each in (*found, *self._globals[: 1 + pythons_too])}

    def used(self) -> list[Used]:
        return [
            Used(before, each in self._globals)
            for each, before in self._states.items()
            if _state(each) != before
        ]


def _state(generator: Any) -> str:
    state = generator.getstate() if isinstance(generator, random.Random) else generator.state
    return hashlib.sha256(pickle.dumps(state)).hexdigest()
