"""Each individual stands in the shadow of the fitter ones near it. The least shaded survive."""

from collections.abc import Callable
from pathlib import Path

import jax.numpy as jnp
from jax import Array

import nichekit


def shadow(radius: float = 0.05) -> Callable[[Array, Array], Array]:
    """Minus the shade cast by fitter individuals, which fades over the radius."""

    def scores(fitness: Array, descriptors: Array) -> Array:
        gaps = jnp.linalg.norm(descriptors[:, None] - descriptors, axis=-1)
        rank = jnp.argsort(jnp.argsort(-fitness))  # breaks ties, or copies of the best take over
        shade = jnp.where(rank < rank[:, None], jnp.exp(-gaps / radius), 0).sum(1)
        return jnp.where(fitness > -jnp.inf, -shade, -jnp.inf)

    return scores


@nichekit.hookimpl
def nichekit_competitions() -> dict[str, Callable]:
    return {"shadow": shadow}


@nichekit.hookimpl
def nichekit_config_folders() -> list[Path]:
    return [Path(__file__).parent / "configs"]
