"""Runs several instances of an evolution strategy, called streams, which share each batch.

A stream ranks its offspring by the competition's notes `new` and `improvement`, or else by their
scores. When a stream has converged it is *spent*, and restarts from a random survivor. In the
shapes here, S streams each have m offspring, and search in n dimensions.
"""

from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from nichekit import Context, Population, UserError
from nichekit.kit import Tree
from nichekit_plugins.reproduction import genes
from nichekit_plugins.reproduction import parents as parenthood
from nichekit_plugins.reproduction.families import Family

_FLAT = 1e-12


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Streams:
    gaussians: Any  # the strategies' states, each leaf [S, ...]
    noise: Array  # [S, m, n], of the last batch
    spent: Array  # [S], whether each stream restarts before its next batch
    restarts: Array
    first_sigma: Array
    added_log_scales: Array  # [n], of each axis's first step, in units of `first_sigma`
    points: Any = None  # [S, genes], where gradients are taken
    slopes: Any = None  # [S, 1 + D, genes], the gradients there, if the task gives jacobians
    evaluate: Any = field(default=None, metadata={"static": True})
    lifetime: int = field(default=0, metadata={"static": True})  # in generations, if it is limited
    least_step: float = field(default=0.0, metadata={"static": True})  # as a share of the first

    @property
    def scales(self) -> Array:
        return jnp.exp(self.added_log_scales)


def sizes(batch_size: int, stream_size: int) -> tuple[int, int]:
    """The number of streams, and how many offspring each has. The last stream may have fewer."""
    rows = -(-batch_size // max(1, batch_size // stream_size))
    return -(-batch_size // rows), rows


def initial(family: Family, count: int, rows: int, size: int, sigma: Any) -> Streams:
    """The state of `count` streams before their first batch. All are spent, so all will restart."""
    gaussians = jax.vmap(family.start, (0, None, None))(
        jnp.zeros((count, size)), jnp.ones(()), jnp.ones(size)
    )
    noise, spent = jnp.zeros((count, rows, size)), jnp.ones(count, bool)
    return Streams(
        gaussians, noise, spent, jnp.int32(-count), jnp.asarray(sigma, float), jnp.zeros(size)
    )


def restart_spent(family: Family, state: Streams, means: Array) -> Streams:
    """Restarts each spent stream from its row of `means` [S, n]."""
    fresh = jax.vmap(family.start, (0, None, None))(means, state.first_sigma, state.scales)
    gaussians = jax.tree.map(
        lambda a, b: jax.vmap(jnp.where)(state.spent, a, b), fresh, state.gaussians
    )
    restarts = state.restarts + state.spent.sum(dtype=jnp.int32)
    return replace(state, gaussians=gaussians, spent=jnp.zeros_like(state.spent), restarts=restarts)


def learn(
    family: Family,
    state: Streams,
    offspring: Population,
    sampled: Array,
    parents: str,
    restart_when_stuck: bool,
    skipped: int,
) -> tuple[Streams, Array]:
    """Updates each stream from its offspring, and marks the streams that are now spent.

    Returns the new state, and the weight [S, m] that each offspring got. The first `skipped`
    offspring of each stream are left out. Nothing is learned from a batch that was `sampled` from
    the task.
    """
    notes, alive = offspring.notes, offspring.alive
    merit = jnp.where(alive, notes.get("improvement", offspring.scores), -jnp.inf)
    columns = (
        merit,
        alive & notes.get("new", False),
        alive & notes.get("accepted", offspring.survived),
        alive,
        offspring.born >= 0,
    )

    def learn_one(
        gaussian: Any,
        noise: Array,
        merit: Array,
        new: Array,
        accepted: Array,
        alive: Array,
        evaluated: Array,
    ) -> Any:
        sort_keys = [-merit, ~new, ~alive]
        if family.ranks_all:
            sort_keys.append(~evaluated)
        order = jnp.lexsort(sort_keys)
        count = (
            accepted.sum()
            if parents == "accepted"
            else jnp.minimum(evaluated.sum() // 2, alive.sum())
        )
        learns = (evaluated.sum() >= 2) & ~sampled
        most = len(merit) // (1 if parents == "accepted" or family.ranks_all else 2)
        weights = family.weights(max(most, 1), jnp.maximum(count, 1), evaluated.sum())
        adapted = family.adapt(gaussian, noise[order[: len(weights)]], weights)
        gaussian = jax.tree.map(
            lambda a, b: jnp.where(learns & (count > 0), a, b), adapted, gaussian
        )
        flat = ~(merit.max() - merit.min(where=alive, initial=jnp.inf) >= _FLAT)
        spent = (
            flat
            | family.needs_restart(gaussian, state.scales)
            | (restart_when_stuck & ~accepted.any())
        )
        spent |= (gaussian.age >= state.lifetime) & (state.lifetime > 0)
        if state.least_step:
            spent |= (
                family.steps(gaussian) / state.scales
            ).max() < state.least_step * state.first_sigma
        return (
            gaussian,
            learns & spent,
            jnp.zeros_like(merit).at[order[: len(weights)]].set(weights * (learns & (count > 0))),
        )

    gaussians, spent, weights = jax.vmap(learn_one)(
        state.gaussians,
        state.noise,
        *(by_stream(x, state, skipped, -jnp.inf if x is merit else False) for x in columns),
    )
    return replace(state, gaussians=gaussians, spent=state.spent | spent), weights


def by_stream(rows: Array, state: Streams, skipped: int, missing: Any) -> Array:
    """Reshapes `rows` [B, ...] to [S, m, ...], without the first `skipped` rows of each stream.

    A short last stream is padded with `missing`.
    """
    count, size = len(state.spent), state.noise.shape[1] + skipped
    filler = jnp.full((count * size - len(rows), *rows.shape[1:]), missing, rows.dtype)
    return jnp.concatenate([rows, filler]).reshape(count, size, *rows.shape[1:])[:, skipped:]


def draw_survivors(key: Array, population: Population, count: int) -> Array:
    """The genes [count, genes] of survivors that are drawn at random."""
    slots = parenthood.choose(key, population, (count,), "uniform", 1)
    return genes.as_rows(jax.tree.map(lambda x: x[slots], population.genotypes))


def as_genotypes(rows: Array, like: Tree) -> Tree:
    """Turns rows of genes into genotypes with the structure and dtypes of `like`."""
    return jax.tree.map(lambda x, template: x.astype(template.dtype), genes.split(rows, like), like)


def gene_count(context: Context) -> int:
    """The number of genes in a genotype. Raises unless all of them are floats."""
    assert context.population
    count = genes.count(context.population.genotypes)
    leaves = jax.tree.leaves(context.population.genotypes)
    if not all(jnp.issubdtype(leaf.dtype, jnp.floating) for leaf in leaves):
        raise UserError("An evolution strategy needs genes that are floats.")
    return count


def report(state: Streams) -> dict[str, Array]:
    return {"restarts": jnp.maximum(state.restarts, 0)}
