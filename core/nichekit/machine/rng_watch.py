"""Notices which NumPy, Python and PyTorch random generators are drawn from. It imports no JAX."""

import gc
import hashlib
import pickle
import random
import sys
from typing import Any, NamedTuple

import numpy as np


class UsedGenerator(NamedTuple):
    state: str  # a digest of its state before it was drawn from
    is_global: bool  # whether it is the one behind `np.random.normal` or `random.random`


class GeneratorWatch:
    """Tells which of the generators that exist now are drawn from later."""

    def __init__(self, all_libraries: bool = False) -> None:
        """By default it watches NumPy alone, since libraries use `random` to name files, say."""
        numpy_global, python_global = np.random.get_bit_generator(), random.random.__self__  # type: ignore
        self._globals: list[Any] = [numpy_global, python_global]
        kinds: set[type] = set(np.random.BitGenerator.__subclasses__())
        watched: list[Any] = [numpy_global]
        if all_libraries:
            kinds.add(random.Random)
            watched.append(python_global)
            if torch := sys.modules.get("torch"):
                self._globals.append(torch.default_generator)
                watched += [torch.default_generator, *_untracked_instances(torch.Generator)]
        watched += [value for value in gc.get_objects() if type(value) in kinds]
        self._states = {generator: _state(generator) for generator in watched}

    def used(self) -> list[UsedGenerator]:
        return [
            UsedGenerator(before, generator in self._globals)
            for generator, before in self._states.items()
            if _state(generator) != before
        ]


def _untracked_instances(kind: type) -> list[Any]:
    """The instances of a class that the garbage collector sees only through what holds them."""
    instances, held = [], gc.get_referents(*gc.get_objects())
    while held:
        instances += [value for value in held if type(value) is kind]
        inner = (x for x in held if type(x) in (dict, tuple) and not gc.is_tracked(x))
        held = gc.get_referents(*inner)
    return instances


def _state(generator: Any) -> str:
    if hasattr(generator, "get_state"):
        return hashlib.sha256(generator.get_state().numpy().tobytes()).hexdigest()
    state = generator.getstate() if isinstance(generator, random.Random) else generator.state
    return hashlib.sha256(pickle.dumps(state)).hexdigest()
