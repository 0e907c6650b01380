"""Probation: a newcomer has to repeat its result before it may displace anybody.

Beside the population are some waiting places. Each generation evaluates all who wait, a few
survivors, and new offspring with the rest of the batch. Whoever has enough samples enters the
competition. The others are scored beside the survivors, to no effect on those, and the most
promising wait on. So most bad offspring cost one evaluation, and a lucky one costs a few.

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


class _Room(NamedTuple):
    waiting: Population
    chosen: Array  # the slots, among the survivors and then the waiting, that are being evaluated


def probation(
    samples: int = 4, waiting: float = 0.25, survivors: float = 0.1875, breeding: float = 0.75
) -> Sampling:
    """Newcomers wait for more samples before they compete. For any competition, at no extra cost.

    Args:
        samples: How many evaluations a newcomer needs before it competes.
        waiting: The share of the batch that is spent on those who wait.
        survivors: The share that is spent on survivors, and so is any of the first that is not
            needed. They are drawn with weight 1 / samples squared.
        breeding: The share of parents that come from those who wait, when all places are taken.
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

    def init(key: Array, context: Context) -> _Room:
        assert context.population
        size, spent = places(context.batch_size), context.batch_size - offspring(context.batch_size)
        chosen = jnp.zeros(min(spent, context.population_size + size), jnp.int32)
        return _Room(kit.empty_like(context.population, size), chosen)

    def choose(room: _Room, key: Array, living: Population) -> tuple[_Room, Population]:
        everyone = kit.join(living, room.waiting)
        log_weights = -2 * jnp.log(jnp.maximum(everyone.samples, 1))
        log_weights = log_weights.at[len(living.alive) :].set(jnp.inf)
        chosen = draws.drawn(key, everyone, log_weights, len(room.chosen))
        return room._replace(chosen=chosen), kit.rows(everyone, chosen)

    def merge(
        room: _Room, living: Population, new: Population, fresh: Population, judge: Any
    ) -> Merged:
        everyone = draws.resampled(kit.join(living, room.waiting), room.chosen, fresh)
        size, count = len(living.alive), len(room.waiting.alive)
        living, others = (
            kit.rows(everyone, slice(size)),
            kit.join(kit.rows(everyone, slice(size, None)), new),
        )
        ready = (
            others.samples >= samples
        ) | ~living.alive.any()  # then there is nobody to displace
        # The newborn are always judged, since the operator learns from that.
        judged = judge(living, kit.vacate(others, ~ready | (jnp.arange(len(ready)) >= count)))
        best, real = kit.survivors(jnp.where(ready, -jnp.inf, _promise(judged)), count)
        staying = kit.vacate(kit.rows(replace(others, scores=judged.scores), best), real)
        entrants = replace(
            kit.vacate(others, ready), born=jnp.where(ready & others.alive, others.born, -1)
        )
        return Merged(
            room._replace(waiting=staying), living, entrants, kit.rows(judged, slice(count, None))
        )

    def parents(room: _Room, key: Array, living: Population) -> Population:
        (first, second), size = jax.random.split(key), len(living.alive)
        place = jax.random.randint(first, (size,), 0, len(room.waiting.alive))
        lent = jax.random.bernoulli(second, breeding, (size,)) & living.alive
        slots = jnp.where(lent & room.waiting.alive[place], size + place, jnp.arange(size))
        return kit.rows(kit.join(living, room.waiting), slots)

    return Sampling(
        offspring=offspring,
        init=init,
        choose=choose,
        merge=merge,
        parents=parents,
        name="probation",
    )


def _promise(judged: Population) -> Array:
    """Those who would survive come first, and of those the ones that samples have been spent on.

    Then the score decides, unless it is plain fitness, as on a grid. That says nothing of who wins
    a cell, and would starve every poor region. So there the order is arbitrary.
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
