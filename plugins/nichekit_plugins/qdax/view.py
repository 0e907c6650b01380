"""Presents a population as the repertoire that QDax's emitters, metrics and plots expect."""

import dataclasses
from typing import Any

import flax.struct
import jax
import jax.numpy as jnp
from jax import Array
from qdax.core.containers.mapelites_repertoire import MapElitesRepertoire

from nichekit import Population, UserError
from nichekit.kit import Tree
from nichekit_plugins.geometry import grids, neighbours


class View(flax.struct.PyTreeNode):
    """A population with the fields of QDax's repertoire.

    With a `grid`, row i is the elite of cell i.
    """

    population: Population
    grid: Array | None

    @property
    def genotypes(self) -> Tree:
        return self._as_repertoire().genotypes

    @property
    def fitnesses(self) -> Array:
        return self._as_repertoire().fitnesses

    @property
    def descriptors(self) -> Array:
        return self._as_repertoire().descriptors

    @property
    def extra_scores(self) -> dict[str, Tree]:
        return self._as_repertoire().extra_scores

    @property
    def size(self) -> int:
        return len(self.fitnesses)

    @property
    def centroids(self) -> Array:
        if self.grid is None:
            raise UserError(
                "This emitter or metric needs a grid, and the competition has none. Pair such an "
                "emitter with map_elites, and give such a metric `repertoire.project(centroids)`."
            )
        return self.grid

    def select(self, key: Array, num_samples: int, selector: Any = None) -> MapElitesRepertoire:
        """Draws parents, as QDax's repertoire does."""
        return self._as_repertoire().select(key, num_samples, selector)

    def _replace_fields(self, **updates: Any) -> Any:
        """Serves as `replace`. Replacing one of QDax's fields gives QDax's own repertoire.

        Those are the fields, such as `genotypes`, that are only properties here.
        """
        if updates.keys() <= {field.name for field in dataclasses.fields(self)}:
            return dataclasses.replace(self, **updates)
        return self._as_repertoire().replace(**updates)

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        cls.replace = View._replace_fields  # type: ignore  # Flax overwrites one in the class

    def project(self, centroids: Array) -> MapElitesRepertoire:
        """QDax's own repertoire, holding the best of the living in each of these cells."""
        population, count = self.population, len(centroids)
        all_cells = jnp.ones(count, bool)
        near = neighbours.nearest_of(
            population.descriptors, centroids, 1, population.alive, all_cells
        )
        cells = near.indices[:, 0]
        elite = grids.elite_scores(population.fitness, cells, count) > -jnp.inf

        def by_cell(x: Array) -> Array:
            empty = jnp.zeros((count, *x.shape[1:]), x.dtype)
            return empty.at[jnp.where(elite, cells, count)].set(x, mode="drop")

        return _qdax_repertoire(jax.tree.map(by_cell, population), centroids)

    def _as_repertoire(self) -> MapElitesRepertoire:
        return (
            _qdax_repertoire(self.population, None)
            if self.grid is None
            else self.project(self.grid)
        )


View.replace = View._replace_fields  # type: ignore


def _qdax_repertoire(population: Population, centroids: Array | None) -> MapElitesRepertoire:
    return MapElitesRepertoire(
        genotypes=population.genotypes,
        fitnesses=jnp.where(population.alive, population.fitness, -jnp.inf)[:, None],
        descriptors=population.descriptors,
        centroids=centroids,
        extra_scores=dict(population.extras),
        keys_extra_scores=tuple(population.extras),
    )
