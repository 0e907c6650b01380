"""The one rule for constraints: an extra named `violation` that is above 0 means infeasible."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
from jax import Array

from nichekit.engine import selection
from nichekit.engine.errors import UserError
from nichekit.engine.types import Population

VIOLATION = "violation"


def violation(extras: Mapping[str, Any]) -> Array | None:
    """How far each individual [n] is from feasible, or None if there is no such extra.

    Of several numbers, those above 0 are summed. NaN counts as infinitely far.
    """
    if VIOLATION not in extras:
        return None
    values = extras[VIOLATION]
    parts = list(values.values()) if isinstance(values, dict) else [values]
    if not all(hasattr(part, "dtype") and part.dtype.kind != "O" for part in parts):
        raise UserError(
            f"The extra `{VIOLATION}` must be a number in every result, or always as many numbers."
        )
    rows = jnp.hstack([jnp.asarray(part, float).reshape(len(part), -1) for part in parts])
    return jnp.where(jnp.isnan(rows), jnp.inf, jnp.maximum(rows, 0)).sum(1)


def only_feasible(individuals: Population) -> Population:
    """Empties the slots of the infeasible."""
    amounts = violation(individuals.extras)
    return individuals if amounts is None else selection.vacate(individuals, amounts == 0)
