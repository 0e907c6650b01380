"""Probation: a newcomer has to repeat its result before it may displace anybody.

Beside the population is a short waiting list. Each generation evaluates all who wait, a few
survivors, and new offspring with the rest of the batch. Whoever has enough samples enters the
competition. The others are scored beside the survivors, with no effect on the survivors, and the
most promising stay on the list. So most bad offspring cost one evaluation, and a lucky one a few.

Those who wait also breed. Otherwise every step of a lineage would have to pass probation, and then
wait its turn among all the survivors.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from nichekit import Context, Merged, Population, Sampling, UserError, kit, require
from nichekit_plugins.sampling import draws


class _WaitingList(NamedTuple):
    waiting: Population
    chosen: Array  # the slots, among the survivors and then the waiting, that are being evaluated


def probation(
    samples: int = 4, waiting: float = 0.25, survivors: float = 0.1875, breeding: float = 0.75
) -> Sampling:
    """Newcomers wait for more samples before they compete. For any competition, at no extra cost.

    Args:
        samples: How many evaluations a newcomer needs before it competes.
        waiting: The share of the batch that is spent on those who wait.
        survivors: The share of the batch that is spent on survivors, who also get any of the
            `waiting` share that is not needed. They are drawn with weight 1 / samples squared.
        breeding: The share of parents that come from those who wait, when the waiting list is full.
    """
    require.count("samples", samples, least=2)
    require.positive("waiting", waiting)
    require.number("waiting", waiting, most=0.9)
    require.number("survivors", survivors, most=0.9 - waiting)
    require.number("breeding", breeding, most=1)

    def places(batch_size: int) -> int:
        return max(1, round(waiting * batch_size))

    def offspring(batch_size: int) -> int:
        if (left := batch_size - places(batch_size) - round(survivors * batch_size)) < 1:
            raise UserError(f"A batch of {batch_size} leaves no room for offspring.")
        return left

    def init(key: Array, context: Context) -> _WaitingList:
        assert context.population
        size, spent = places(context.batch_size), context.batch_size - offspring(context.batch_size)
        chosen = jnp.zeros(min(spent, context.population_size + size), jnp.int32)
        return _WaitingList(kit.empty_like(context.population, size), chosen)

    def choose(
        state: _WaitingList, key: Array, living: Population
    ) -> tuple[_WaitingList, Population]:
        everyone = kit.join(living, state.waiting)
        log_weights = -2 * jnp.log(jnp.maximum(everyone.samples, 1))
        log_weights = log_weights.at[len(living.alive) :].set(jnp.inf)
        chosen = draws.draw_slots(key, everyone, log_weights, len(state.chosen))
        return state._replace(chosen=chosen), kit.rows(everyone, chosen)

    def merge(
        state: _WaitingList, living: Population, new: Population, fresh: Population, judge: Any
    ) -> Merged:
        everyone = draws.add_samples(kit.join(living, state.waiting), state.chosen, fresh)
        size, count = len(living.alive), len(state.waiting.alive)
        living = kit.rows(everyone, slice(size))
        others = kit.join(kit.rows(everyone, slice(size, None)), new)
        # While nobody is alive there is nobody to displace, so everyone is ready.
        ready = (others.samples >= samples) | ~living.alive.any()
        # New offspring are always judged, since the operator learns from that.
        judged = judge(living, kit.vacate(others, ~ready | (jnp.arange(len(ready)) >= count)))
        best, real = kit.survivors(jnp.where(ready, -jnp.inf, _waiting_priority(judged)), count)
        staying = kit.vacate(kit.rows(replace(others, scores=judged.scores), best), real)
        entrants = replace(
            kit.vacate(others, ready), born=jnp.where(ready & others.alive, others.born, -1)
        )
        return Merged(
            state._replace(waiting=staying), living, entrants, kit.rows(judged, slice(count, None))
        )

    def parents(state: _WaitingList, key: Array, living: Population) -> Population:
        (place_key, replace_key), size = jax.random.split(key), len(living.alive)
        place = jax.random.randint(place_key, (size,), 0, len(state.waiting.alive))
        replaced = jax.random.bernoulli(replace_key, breeding, (size,)) & living.alive
        slots = jnp.where(replaced & state.waiting.alive[place], size + place, jnp.arange(size))
        return kit.rows(kit.join(living, state.waiting), slots)

    return Sampling(
        offspring=offspring,
        init=init,
        choose=choose,
        merge=merge,
        parents=parents,
        name="probation",
    )


def _waiting_priority(judged: Population) -> Array:
    """Ranks the candidates for the waiting list. The highest stay on it.

    Those who would survive come first, and among them those with more than one sample. Then the
    score decides, unless it is plain fitness, as on a grid. Plain fitness says nothing of who wins
    a cell, and would starve every poor region, so there the order is arbitrary.
    """
    scrambled = (judged.ids.astype(jnp.uint32) * jnp.uint32(2654435761)) >> 8
    merit = jnp.where(
        (judged.scores == judged.fitness).all(where=judged.survived), scrambled, judged.scores
    )
    order = jnp.lexsort((merit, judged.samples > 1, judged.survived))
    ranks = (
        jnp.zeros_like(judged.scores)
        .at[order]
        .set(jnp.arange(len(order), dtype=judged.scores.dtype))
    )
    return jnp.where(judged.scores > -jnp.inf, ranks, -jnp.inf)
