"""Notices random numbers from outside JAX in traced code, where they are drawn only once."""

import logging
import warnings
from collections.abc import Callable, Iterable
from typing import Any

import jax
import numpy as np
from jax.extend import core, source_info_util

from nichekit.engine.errors import from_command
from nichekit.machine import rng_watch

_log = logging.getLogger("nichekit")


class Check:
    """Looks for random or changing values in traced code. Make it before the first trace.

    A new generator, or a clock, shows as a number that differs between two traces. An old generator
    also shows by its state, even in a function whose trace JAX remembers.
    """

    def __init__(self) -> None:
        self._generators = rng_watch.GeneratorWatch()

    def finish(self, first: dict[str, Any], trace_again: Callable[[], dict[str, Any]]) -> None:
        """Traces the functions again, compares them by name with the `first` traces, and warns."""
        second = trace_again()
        places = (_first_difference(first[name].jaxpr, second[name].jaxpr, ()) for name in second)
        place = next(filter(None, places), "")
        if not (place or self._generators.used()):
            return
        message = (
            (f"The code at {place}" if place else "A traced function")
            + " uses random or changing values from outside JAX, such as NumPy's random numbers. "
            "JAX traces it once, so every individual and every generation gets the same ones. "
            "Draw them with jax.random, from the key."
        )
        if from_command():
            _log.warning(message)
        else:
            warnings.warn(message, RuntimeWarning, stacklevel=2)


def _first_difference(one: Any, other: Any, differing: Iterable[bool]) -> str:
    """The source line at which two jaxprs first use different numbers, if there is one.

    `differing` says which of their last inputs are already known to differ.
    """
    constants = zip(getattr(one, "consts", ()), getattr(other, "consts", ()), strict=False)
    one, other = (getattr(side, "jaxpr", side) for side in (one, other))
    inputs = zip(one.invars[::-1], list(differing)[::-1], strict=False)
    changed = {var for var, differs in inputs if differs}
    changed |= {var for var, pair in zip(one.constvars, constants, strict=False) if _differ(*pair)}
    if (one is other and not changed) or _outline(one) != _outline(other):
        return ""

    def differs(mine: Any, theirs: Any) -> bool:
        if isinstance(mine, core.Literal):
            return isinstance(theirs, core.Literal) and _differ(mine.val, theirs.val)
        return mine in changed

    for mine, theirs in zip(one.eqns, other.eqns, strict=True):
        operands = list(map(differs, mine.invars, theirs.invars))
        inner = (core.jaxprs_in_params(side.params) for side in (mine, theirs))
        pairs = zip(*inner, strict=False)
        passed_in = operands if mine.primitive.name in ("cond", "while", "scan") else ()
        if place := next(filter(None, (_first_difference(a, b, passed_in) for a, b in pairs)), ""):
            return place
        if any(operands):
            return source_info_util.summarize(mine.source_info)
    return ""


def _outline(jaxpr: Any) -> list[Any]:
    return [(equation.primitive, len(equation.invars)) for equation in jaxpr.eqns]


def _differ(a: Any, b: Any) -> bool:
    if a is b or isinstance(a, jax.core.Tracer):
        return False
    is_key = hasattr(a, "dtype") and jax.dtypes.issubdtype(a.dtype, jax.dtypes.prng_key)
    a, b = (np.asarray(jax.random.key_data(x) if is_key else x) for x in (a, b))
    return a.tobytes() != b.tobytes()
