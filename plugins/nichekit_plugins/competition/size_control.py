"""Container size control (Grillotti and Cully, 2022), which adapts Threshold-Elites' threshold.

In each generation, the threshold is multiplied by 1 + K (size - target). Only the offspring are
held to the new threshold at once. Every few generations the survivors are filtered again too.
"""

from dataclasses import dataclass, field, replace

import jax
import jax.numpy as jnp
from jax import Array

from nichekit import Competition, Context, Population, UserError, kit, require
from nichekit_plugins.competition.threshold_elites import (
    LEARNED_THRESHOLD,
    ThresholdState,
    threshold_elites,
)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _ControlState:
    inner: ThresholdState
    generation: Array
    capacity: int = field(metadata={"static": True})


def container_size_control(
    competition: Competition | None = None,
    target: float = 0.9,
    gain: float = 0.05,
    period: int = 10,
) -> Competition:
    """Threshold-Elites whose threshold adapts to hold the population at a target size.

    Args:
        competition: The Threshold-Elites to wrap, whose threshold is the starting one.
        target: The size to hold, as a share of the population's slots. It lies below 1, or the size
            could never exceed it and the threshold would only fall.
        gain: How fast the threshold adapts. It is the paper's K times the target size, and the
            paper has K = 5e-6 for 10,000 individuals.
        period: The generations between two filterings of the survivors.
    """
    require.number("target", target, least=0.01, most=0.99)
    require.number("gain", gain, most=0.99)
    require.count("period", period, least=1)
    wrapped: Competition = kit.component("competition", competition or threshold_elites())

    def init(key: Array, context: Context) -> _ControlState:
        if context.bounds is None:  # any start will do, since it adapts
            hints = {"threshold": LEARNED_THRESHOLD, **context.task.hints}
            context = replace(context, task=replace(context.task, hints=hints))
        inner = wrapped.init(key, context)
        if not isinstance(inner, ThresholdState):
            raise UserError("`competition` has no threshold to adapt. Use @threshold_elites().")
        return _ControlState(inner, jnp.int32(0), context.population_size)

    def compete(
        state: _ControlState, key: Array, fitness: Array, descriptors: Array
    ) -> tuple[Array, _ControlState]:
        settled = jnp.int32(jnp.where(state.generation % period == 0, 0, state.capacity))
        scores, inner = wrapped.compete(
            replace(state.inner, settled=settled), key, fitness, descriptors
        )
        excess = jnp.minimum(inner.passed, state.capacity) / (target * state.capacity) - 1
        # From zero, the threshold could never grow again.
        threshold = jnp.maximum(inner.threshold * (1 + gain * excess), 1e-15)
        inner = replace(inner, threshold=threshold)
        return scores, replace(state, inner=inner, generation=state.generation + 1)

    def report(state: _ControlState, population: Population) -> dict[str, Array]:
        return {**wrapped.report(state.inner, population), "threshold": state.inner.threshold}

    return Competition(
        compete=compete,
        init=init,
        keep=lambda state, indices: replace(state, inner=wrapped.keep(state.inner, indices)),
        forget=lambda state: replace(state, generation=jnp.zeros_like(state.generation)),
        report=report,
        scale_free=wrapped.scale_free,
        name="container_size_control",
    )
