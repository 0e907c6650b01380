"""Fitness sharing (Goldberg and Richardson, 1987), in descriptor space.

An individual's fitness is divided by its niche count: the sum over the living, itself included,
of 1 - (distance / radius)^alpha where that is positive. Dividing a negative fitness would reward
crowding, so fitness is measured from the worst of the living.
"""

import jax.numpy as jnp
from jax import Array

from nichekit import Competition, Context, UserError, require
from nichekit_plugins.geometry import distance_kinds
from nichekit_plugins.geometry.distance_kinds import EUCLIDEAN, Distance


def fitness_sharing(
    radius: float | None = None, alpha: float = 1.0, distance: Distance = EUCLIDEAN
) -> Competition:
    """Fitness sharing: fitness divided by how crowded it is within the radius.

    By default the radius is a tenth of the diagonal of the task's bounds. `distance` is as for
    `dns`. With any distance but the Euclidean, you must set the radius.
    """
    if radius is not None:
        require.positive("radius", radius)
    require.positive("alpha", alpha)
    distance_kinds.check(distance)
    distance_kinds.require_explicit_length("radius", radius, distance)

    def init(key: Array, context: Context) -> Array:
        if radius is not None:
            return jnp.asarray(radius, float)
        if context.bounds is None:
            raise UserError(
                "These descriptors have no bounds to derive a radius from. Set `radius`."
            )
        return 0.1 * jnp.linalg.norm(context.bounds[1] - context.bounds[0])

    def compete(
        reach: Array, key: Array, fitness: Array, descriptors: Array
    ) -> tuple[Array, Array]:
        alive = fitness > -jnp.inf

        def niche_counts(squared: Array) -> Array:
            share = 1 - (jnp.sqrt(jnp.maximum(squared, 0)) / reach) ** alpha
            return jnp.where(alive & (share > 0), share, 0).sum(1)

        merit = fitness - jnp.where(alive, fitness, jnp.inf).min()
        shared = merit / distance_kinds.map_blocks(niche_counts, distance, descriptors, descriptors)
        return jnp.where(alive, shared, -jnp.inf), reach

    return Competition(
        compete=compete,
        init=init,
        scale_free=distance_kinds.is_scale_free(distance),
        name="fitness_sharing",
    )
