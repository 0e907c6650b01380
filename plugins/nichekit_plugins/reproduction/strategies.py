"""Streams of CMA-ES that climb what the competition says of their offspring.

Offspring are ranked by the competition's notes `new` and `improvement`, or else by their scores. A
stream that is spent starts again at a random survivor. With an annealed grid these make CMA-ME
(Fontaine et al., 2020), CMA-MAE (Fontaine and Nikolaidis, 2023) and CMA-MEGA (the same, 2021).
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from nichekit import Brood, Context, Population, Reproduction, UserError, require
from nichekit.kit import Tree
from nichekit_plugins.reproduction import covariance, genes
from nichekit_plugins.reproduction import parents as parenthood
from nichekit_plugins.reproduction.covariance import Gaussian

_FLAT = 1e-12
_MOST_GENES = 5000


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Streams:
    gaussians: Gaussian  # each leaf [S, ...]
    noise: Array  # [S, m, n], of the last batch
    spent: Array  # [S]
    restarts: Array
    first_sigma: Array
    points: Any = None  # [S, genes], where gradients are taken
    evaluate: Any = field(default=None, metadata={"static": True})


def cma(
    sigma: float | None = None,
    stream_size: int = 36,
    parents: str = "half",
    restart_when_stuck: bool = False,
    bounds: tuple[Any, Any] | None = None,
) -> Reproduction:
    """Streams of CMA-ES over the genes, which share the batch.

    Args:
        sigma: A stream's first step size. By default, the spread of the first population's genes.
        stream_size: About how many offspring each stream has.
        parents: The better `"half"` of them, or those that the competition `"accepted"`.
        restart_when_stuck: Whether a stream also restarts when none of them is accepted.
        bounds: What genes are clipped to, as for the other operators.
    """
    if sigma is not None:
        require.positive("sigma", sigma)
    require.integer("stream_size", stream_size, least=2)
    require.choice("parents", parents, ("half", "accepted"))
    require.flag("restart_when_stuck", restart_when_stuck)
    box = genes.Box(bounds)

    def init(key: Array, context: Context) -> _Streams:
        if (size := _gene_count(context)) > _MOST_GENES:
            raise UserError(
                f"A covariance of {size:,} genes is too large. The most is {_MOST_GENES:,}."
            )
        return _idle(context.batch_size, stream_size, size, sigma or 0.0)

    def reproduce(state: _Streams, key: Array, population: Population, count: int) -> Brood:
        choose, vary = jax.random.split(key)
        spread = jax.lax.cond(
            state.first_sigma > 0, lambda: state.first_sigma, lambda: _spread(population)
        )
        state = _restarted(
            replace(state, first_sigma=spread), _survivors(choose, population, len(state.spent))
        )
        state = replace(state, noise=jax.random.normal(vary, state.noise.shape))
        rows = jax.vmap(covariance.sample)(state.gaussians, state.noise)
        rows = jnp.clip(rows.reshape(-1, rows.shape[2])[:count], *box.sides(population.genotypes))
        return Brood(_as_genotypes(rows, population.genotypes), state=state)

    def update(
        state: _Streams, key: Array, population: Population, offspring: Population, sampled: Array
    ) -> _Streams:
        return _learned(state, offspring, sampled, parents, restart_when_stuck, 0)[0]

    return Reproduction(
        reproduce=reproduce, init=init, update=update, report=_report, limits=box.limits, name="cma"
    )


def cma_gradients(sigma: float = 10.0, step: float = 1.0, stream_size: int = 36) -> Reproduction:
    """Streams of CMA-ES over how to mix the gradients of fitness and of each descriptor.

    A stream's first offspring is its search point, where JAX differentiates the task.

    Args:
        sigma: The first step size of the coefficients. The gradients have length 1.
        step: How far the point moves toward the weighted mean of the better half of its branches.
        stream_size: About how many offspring each stream has, its point included.
    """
    require.positive("sigma", sigma)
    require.positive("step", step)
    require.integer("stream_size", stream_size, least=3)

    def init(key: Array, context: Context) -> _Streams:
        assert context.population
        require.integer("batch_size", context.batch_size, least=3)
        state = _idle(
            context.batch_size, stream_size, 1 + context.population.descriptors.shape[1], sigma
        )
        points = jnp.zeros((len(state.spent), _gene_count(context)))
        return replace(
            state, noise=state.noise[:, 1:], points=points, evaluate=context.task.evaluate
        )

    def reproduce(state: _Streams, key: Array, population: Population, count: int) -> Brood:
        choose, vary, evaluate = jax.random.split(key, 3)
        fresh = _survivors(choose, population, len(state.spent))
        points = jnp.where(state.spent[:, None], fresh, state.points)
        state = _restarted(state, jnp.zeros_like(state.gaussians.mean))
        state = replace(state, points=points, noise=jax.random.normal(vary, state.noise.shape))
        gradients = _gradients(
            lambda x: state.evaluate(evaluate, _as_genotypes(x, population.genotypes)), points
        )
        mixes = jax.vmap(covariance.sample)(state.gaussians, state.noise)
        branches = jnp.matmul(
            jnp.pad(mixes, ((0, 0), (1, 0), (0, 0))), gradients, precision="highest"
        )
        rows = (points[:, None] + branches).reshape(-1, points.shape[1])[:count]
        return Brood(_as_genotypes(rows, population.genotypes), state=state)

    def update(
        state: _Streams, key: Array, population: Population, offspring: Population, sampled: Array
    ) -> _Streams:
        new, shares = _learned(state, offspring, sampled, "half", True, 1)
        rows = _by_stream(genes.as_rows(offspring.genotypes), state, 1, 0.0)
        moves = (shares[..., None] * (rows - state.points[:, None])).sum(1)
        return replace(new, points=state.points + step * moves)

    return Reproduction(
        reproduce=reproduce, init=init, update=update, report=_report, name="cma_gradients"
    )


def _idle(batch_size: int, stream_size: int, size: int, sigma: float) -> _Streams:
    rows = -(-batch_size // max(1, batch_size // stream_size))
    count = -(-batch_size // rows)  # the last stream may be short
    gaussians = jax.vmap(covariance.start)(jnp.zeros((count, size)), jnp.ones(count))
    noise = jnp.zeros((count, rows, size))
    return _Streams(
        gaussians, noise, jnp.ones(count, bool), jnp.int32(-count), jnp.asarray(sigma, float)
    )


def _restarted(state: _Streams, means: Array) -> _Streams:
    fresh = jax.vmap(covariance.start, (0, None))(means, state.first_sigma)
    gaussians = jax.tree.map(
        lambda a, b: jax.vmap(jnp.where)(state.spent, a, b), fresh, state.gaussians
    )
    restarts = state.restarts + state.spent.sum(dtype=jnp.int32)
    return replace(state, gaussians=gaussians, spent=jnp.zeros_like(state.spent), restarts=restarts)


def _learned(
    state: _Streams,
    offspring: Population,
    sampled: Array,
    parents: str,
    restart_when_stuck: bool,
    skipped: int,
) -> tuple[_Streams, Array]:
    """The streams after their batch, and the weight [S, m] that each offspring got."""
    notes, alive = offspring.notes, offspring.alive
    merit = jnp.where(alive, notes.get("improvement", offspring.scores), -jnp.inf)
    columns = (
        merit,
        alive & notes.get("new", False),
        alive & notes.get("accepted", offspring.survived),
        alive,
        offspring.born >= 0,
    )

    def learn(
        own: Gaussian,
        noise: Array,
        merit: Array,
        new: Array,
        accepted: Array,
        alive: Array,
        told: Array,
    ) -> Any:
        order = jnp.lexsort((-merit, ~new, ~alive))
        count = (
            accepted.sum() if parents == "accepted" else jnp.minimum(told.sum() // 2, alive.sum())
        )
        heard = (told.sum() >= 2) & ~sampled
        most = len(merit) // (1 if parents == "accepted" else 2)
        shares = covariance.weights(max(most, 1), jnp.maximum(count, 1))
        adapted = covariance.adapted(own, noise[order[: len(shares)]], shares)
        own = jax.tree.map(lambda a, b: jnp.where(heard & (count > 0), a, b), adapted, own)
        flat = ~(merit.max() - merit.min(where=alive, initial=jnp.inf) >= _FLAT)
        spent = flat | covariance.is_spent(own) | (restart_when_stuck & ~accepted.any())
        return (
            own,
            heard & spent,
            jnp.zeros_like(merit).at[order[: len(shares)]].set(shares * (heard & (count > 0))),
        )

    gaussians, spent, shares = jax.vmap(learn)(
        state.gaussians,
        state.noise,
        *(_by_stream(x, state, skipped, -jnp.inf if x is merit else False) for x in columns),
    )
    return replace(state, gaussians=gaussians, spent=state.spent | spent), shares


def _by_stream(rows: Array, state: _Streams, skipped: int, missing: Any) -> Array:
    """`rows` [B, ...] as [S, m, ...], less the first `skipped` of each stream."""
    count, size = len(state.spent), state.noise.shape[1] + skipped
    filler = jnp.full((count * size - len(rows), *rows.shape[1:]), missing, rows.dtype)
    return jnp.concatenate([rows, filler]).reshape(count, size, *rows.shape[1:])[:, skipped:]


def _gradients(evaluate: Callable[[Array], Any], points: Array) -> Array:
    """Of fitness and each descriptor [S, 1 + D, genes], each of length 1 or else 0."""
    try:
        found = jax.jacrev(lambda x: jnp.column_stack(evaluate(x)[:2]).sum(0))(points).swapaxes(
            0, 1
        )
    except (TypeError, ValueError) as error:
        raise UserError(
            f"It needs a task that JAX can differentiate. {str(error).splitlines()[0]}"
        ) from error
    found = jnp.where(jnp.isfinite(found), found, 0)
    return found / (jnp.linalg.norm(found, axis=2, keepdims=True) + 1e-8)


def _survivors(key: Array, population: Population, count: int) -> Array:
    slots = parenthood.choose(key, population, (count,), "uniform", 1)
    return genes.as_rows(jax.tree.map(lambda x: x[slots], population.genotypes))


def _spread(population: Population) -> Array:
    spread = jnp.sqrt(
        genes.as_rows(population.genotypes).var(0, where=population.alive[:, None]).mean()
    )
    return jnp.where(spread > 0, spread, 0.5)


def _as_genotypes(rows: Array, like: Tree) -> Tree:
    return jax.tree.map(lambda x, own: x.astype(own.dtype), genes.split(rows, like), like)


def _gene_count(context: Context) -> int:
    assert context.population
    leaves = jax.tree.leaves(context.population.genotypes)
    if not all(jnp.issubdtype(leaf.dtype, jnp.floating) for leaf in leaves):
        raise UserError("An evolution strategy needs genes that are floats.")
    return genes.count(leaves)


def _report(state: _Streams) -> dict[str, Array]:
    return {"restarts": jnp.maximum(state.restarts, 0)}
