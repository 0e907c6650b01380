"""Notices which NumPy and Python random generators are drawn from. It imports no JAX."""

import gc
import hashlib
import pickle
import random
from typing import Any, NamedTuple

import numpy as np


class UsedGenerator(NamedTuple):
    state: str  # a digest of its state before it was drawn from
    is_global: bool  # whether it is the one behind `np.random.normal` or `random.random`


class GeneratorWatch:
    """Tells which of the generators that exist now are drawn from later."""

    def __init__(self, standard_library_too: bool = False) -> None:
        """`random` is left out by default, since libraries use it to name files, say."""
        numpy_global, python_global = np.random.get_bit_generator(), random.random.__self__  # type: ignore
        self._globals = numpy_global, python_global
        kinds: set[type] = set(np.random.BitGenerator.__subclasses__())
        watched = [numpy_global]
        if standard_library_too:
            kinds.add(random.Random)
            watched.append(python_global)
        watched += [value for value in gc.get_objects() if type(value) in kinds]
        self._states = {generator: _state(generator) for generator in watched}

    def used(self) -> list[UsedGenerator]:
        return [
            UsedGenerator(before, generator in self._globals)
            for generator, before in self._states.items()
            if _state(generator) != before
        ]


def _state(generator: Any) -> str:
    state = generator.getstate() if isinstance(generator, random.Random) else generator.state
    return hashlib.sha256(pickle.dumps(state)).hexdigest()
