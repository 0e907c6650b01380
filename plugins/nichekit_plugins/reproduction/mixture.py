"""The operator `mix`, which shares each batch between several other operators."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from nichekit import Brood, Context, Population, Reproduction, UserError, kit, require
from nichekit.kit import Tree
from nichekit.require import SettingError

_log = logging.getLogger("nichekit")


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Mixture:
    states: tuple[Tree, ...]
    counts: Array  # [K], each operator's rows in the last batch
    rates: Array  # [K], the running share of its offspring that survive
    sizes: tuple[int, ...] = field(metadata={"static": True})  # the batch that each one makes


def mix(
    operators: Sequence[Any] = ("iso_line", "gaussian"),
    shares: Sequence[float] | None = None,
    bandit: bool = False,
    least: float = 0.05,
    memory: float = 20.0,
) -> Reproduction:
    """Shares each batch between operators, by fixed shares or by how their offspring fare.

    Args:
        operators: Each is a registered name, an operator or a plain function.
        shares: The operators' weights, which are equal by default. A bandit starts from them.
        bandit: Whether each operator's share follows the rate at which its offspring survive.
        least: The share that a bandit leaves to every operator.
        memory: About how many generations a bandit remembers.
    """
    if not isinstance(operators, list | tuple) or not operators:
        raise SettingError("operators", "must be a list, such as [@iso_line(), @gaussian()].")
    parts: list[Reproduction] = [kit.component("reproduction", operator) for operator in operators]
    weights = [1.0] * len(parts) if shares is None else np.ravel(shares).tolist()
    require.shape("shares", np.array(weights), (len(parts),))
    for weight in weights:
        require.positive("shares", weight)
    require.flag("bandit", bandit)
    require.number("least", least, most=1 / len(parts) if bandit else 1)
    require.number("memory", memory, least=1)
    first = np.array(weights) / sum(weights)  # each operator's share at the start

    def init(key: Array, context: Context) -> _Mixture:
        assert context.population
        bounded = [_has_bounds(part, context.population.genotypes) for part in parts]
        if any(bounded) and any(p.limits and not b for p, b in zip(parts, bounded, strict=True)):
            _log.warning("Only some operators of the mix have bounds. The others can leave them.")
        counts = np.diff(np.round(np.cumsum(first) * context.batch_size), prepend=0).astype(int)
        if not (bandit or counts.all()):
            raise UserError(f"A batch of {context.batch_size} leaves an operator no offspring.")
        sizes = (context.batch_size,) * len(parts) if bandit else tuple(counts.tolist())
        states = (
            part.init(part_key, replace(context, batch_size=size))
            for part, part_key, size in zip(
                parts, jax.random.split(key, len(parts)), sizes, strict=True
            )
        )
        return _Mixture(tuple(states), jnp.asarray(counts, jnp.int32), jnp.asarray(first), sizes)

    def reproduce(
        state: _Mixture, key: Array, population: Population, count: int, *, wanted: Any = None
    ) -> Brood:
        counts, broods = state.counts, []
        if bandit:
            shares = (
                least + (1 - least * len(parts)) * (state.rates + 1e-9) / (state.rates + 1e-9).sum()
            )
            counts = jnp.diff(jnp.round(jnp.cumsum(shares) * count), prepend=0).astype(jnp.int32)
        for number, (part, part_state, size) in enumerate(
            zip(parts, state.states, state.sizes, strict=True)
        ):
            needed = jnp.arange(size) < counts[number]
            if wanted is not None:
                needed &= wanted[(counts[:number].sum() + jnp.arange(size)) % count]
            broods.append(
                kit.reproduce(
                    part, part_state, jax.random.fold_in(key, number), population, size, needed
                )
            )
        rows = jnp.arange(count)
        owners = (rows[:, None] >= jnp.cumsum(counts)[:-1]).sum(1)
        rows += (jnp.asarray(np.cumsum(state.sizes) - state.sizes) - jnp.cumsum(counts) + counts)[
            owners
        ]
        genotypes, slots = jax.tree.map(
            lambda *x: jnp.concatenate(x)[rows], *(b[:2] for b in broods)
        )
        return Brood(
            genotypes, slots, replace(state, states=tuple(b.state for b in broods), counts=counts)
        )

    def update(
        state: _Mixture, key: Array, population: Population, offspring: Population, sampled: Array
    ) -> _Mixture:
        states, rates, starts = [], [], jnp.cumsum(state.counts) - state.counts
        for number, (part, part_state, size) in enumerate(
            zip(parts, state.states, state.sizes, strict=True)
        ):
            rows, in_share = (
                starts[number] + jnp.arange(size),
                jnp.arange(size) < state.counts[number],
            )
            part_offspring = _rows_of_operator(offspring, rows, in_share | sampled)
            with kit.blame(part):
                states.append(
                    part.update(
                        part_state,
                        jax.random.fold_in(key, number),
                        population,
                        part_offspring,
                        sampled,
                    )
                )
            evaluated = (part_offspring.born >= 0) & ~sampled
            rates.append(
                jnp.where(
                    evaluated.any(),
                    part_offspring.survived.mean(where=evaluated),
                    state.rates[number],
                )
            )
        return replace(
            state,
            states=tuple(states),
            rates=state.rates + (jnp.array(rates) - state.rates) / memory,
        )

    def report(state: _Mixture) -> dict[str, Array]:
        columns: dict[str, Array] = {}
        for number, (part, part_state) in enumerate(zip(parts, state.states, strict=True)):
            numbers = {
                "share": state.counts[number] / state.counts.sum(),
                **part.report(part_state),
            }
            columns |= {f"{name}_{number}": value for name, value in numbers.items()}
        return columns

    def widest(genotypes: Tree) -> tuple[Tree, Tree]:
        lows, highs = zip(*(part.limits(genotypes) for part in parts if part.limits), strict=True)
        return jax.tree.map(lambda *x: np.min(x, 0), *lows), jax.tree.map(
            lambda *x: np.max(x, 0), *highs
        )

    limits = widest if all(part.limits for part in parts) else None
    # `reproduce` offers its parameter `wanted` only if some operator can use that mask.
    takes_mask = any(kit.takes_mask(part.reproduce) for part in parts)
    mixture = Reproduction(
        reproduce=reproduce if takes_mask else lambda *args: reproduce(*args),
        init=init,
        report=report,
        limits=limits,
        asks=tuple(dict.fromkeys(name for part in parts for name in part.asks)),
        name="mix",
    )
    return replace(mixture, update=update) if bandit or any(map(kit.learns, parts)) else mixture


def _has_bounds(part: Reproduction, genotypes: Tree) -> bool:
    with kit.blame(part):
        sides = jax.tree.leaves(part.limits(genotypes)) if part.limits else []
    return any(np.isfinite(side).any() for side in sides)


def _rows_of_operator(batch: Population, rows: Array, in_share: Array) -> Population:
    """One operator's `rows` of the batch.

    Each row that is not `in_share` is blanked, as the loop blanks a row that was never evaluated.
    """
    offspring = kit.rows(batch, rows % len(batch.alive))
    if transitions := offspring.transitions:
        transitions = transitions._replace(live=transitions.live & in_share[:, None])
    return replace(
        offspring,
        alive=offspring.alive & in_share,
        survived=offspring.survived & in_share,
        transitions=transitions,
        fitness=jnp.where(in_share, offspring.fitness, -jnp.inf),
        scores=jnp.where(in_share, offspring.scores, -jnp.inf),
        born=jnp.where(in_share, offspring.born, -1),
    )
