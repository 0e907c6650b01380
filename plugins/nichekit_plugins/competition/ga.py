"""The plain genetic algorithm: no local competition, so the fittest N survive."""

from collections.abc import Callable

from jax import Array


def ga() -> Callable[[Array, Array], Array]:
    """A plain genetic algorithm: the score is the fitness."""

    def scores(fitness: Array, descriptors: Array) -> Array:
        return fitness

    scores.scale_free = True  # type: ignore
    return scores
