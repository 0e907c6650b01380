"""Carries the numerical settings of the user's process over to its workers. It needs no JAX.

A worker imports libraries anew, so it would otherwise compute with their defaults.
"""

import decimal
import functools
import importlib
import sys
from collections.abc import Callable
from typing import Any

import numpy as np

_JAX_OPTIONS = ("jax_enable_x64", "jax_default_matmul_precision", "jax_default_prng_impl")

Setting = Callable[[], Any]  # calling it makes the setting in that process


def capture() -> list[Setting]:
    """The settings of this thread. Those of a library that has not been imported are left out."""
    context = decimal.getcontext().copy()
    context.clear_flags()
    settings: list[Setting] = [
        functools.partial(decimal.setcontext, context),
        functools.partial(np.seterr, **_numpy_errors()),
        functools.partial(sys.setrecursionlimit, sys.getrecursionlimit()),
        functools.partial(sys.set_int_max_str_digits, sys.get_int_max_str_digits()),
    ]
    if (mpmath := sys.modules.get("mpmath")) and mpmath.mp.prec != 53:
        settings.append(functools.partial(_set_mpmath, mpmath.mp.prec))
    if torch := sys.modules.get("torch"):
        # Only what differs from the default is sent, since a worker may not need to import it.
        for setter, value, default in (
            ("set_default_dtype", torch.get_default_dtype(), torch.float32),
            ("set_default_device", str(torch.get_default_device()), "cpu"),
            ("set_grad_enabled", torch.is_grad_enabled(), True),
            ("set_float32_matmul_precision", torch.get_float32_matmul_precision(), "highest"),
            ("use_deterministic_algorithms", torch.are_deterministic_algorithms_enabled(), False),
        ):
            if value != default:
                settings.append(functools.partial(_set_torch, setter, value))
    return settings


def environment() -> dict[str, str]:
    """The variables that give a worker's JAX this one's options, should it import JAX."""
    jax = sys.modules.get("jax")
    options = {name: getattr(jax.config, name) for name in _JAX_OPTIONS} if jax else {}
    return {name.upper(): str(value) for name, value in options.items() if value is not None}


def _numpy_errors() -> dict[str, Any]:
    return {kind: how for kind, how in np.geterr().items() if how not in ("call", "log")}


def _set_mpmath(precision: int) -> None:
    importlib.import_module("mpmath").mp.prec = precision


def _set_torch(setter: str, value: Any) -> None:
    getattr(importlib.import_module("torch"), setter)(value)
