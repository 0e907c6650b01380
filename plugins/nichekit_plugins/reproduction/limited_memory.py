"""One instance of LM-MA-ES (Loshchilov et al., 2017), whose memory is linear in the genes.

In place of a covariance it keeps a few paths. Each is a fading sum of its steps, and each fades
four times as slowly as the last. Noise is stretched along the paths in turn.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from nichekit_plugins.reproduction.families import LEAST_STEP, Family, product


class Paths(NamedTuple):
    mean: Array  # [n]
    sigma: Array
    scales: Array  # [n]
    paths: Array  # [k, n]
    sigma_path: Array  # [n]
    age: Array


def family(offspring: int, genes: int) -> Family:
    """LM-MA-ES for streams of this many `offspring`, and genotypes of this many `genes`.

    The published rates exceed 1 with few genes, so they are computed as if there were at least
    twice as many genes as offspring.
    """
    size, path_numbers = max(genes, 2 * offspring), np.arange(4 + int(3 * math.log(genes)))
    pulls = 1 / (1.5**path_numbers * size)

    def start(mean: Array, sigma: Array, scales: Array) -> Paths:
        paths, zeros = jnp.zeros((len(path_numbers), genes)), jnp.zeros_like(mean)
        return Paths(mean, jnp.asarray(sigma, float), scales, paths, zeros, jnp.zeros(()))

    def sample(state: Paths, noise: Array) -> Array:
        pull = jnp.where(path_numbers < state.age, pulls, 0)
        return state.mean + steps(state) * _stretch_along_paths(noise, state.paths, 1 - pull, pull)

    def noise_of(state: Paths, points: Array) -> Array:
        pull = jnp.where(path_numbers < state.age, pulls, 0)
        inverse_pull = -pull / ((1 - pull) * (1 - pull + pull * (state.paths**2).sum(1)))
        shaped = (points - state.mean) / steps(state)
        return _stretch_along_paths(
            shaped, state.paths[::-1], 1 / (1 - pull[::-1]), inverse_pull[::-1]
        )

    def adapt(state: Paths, noise: Array, weights: Array) -> Paths:
        mean_noise, c_sigma = product(weights, noise), 2 * offspring / size
        update_path = functools.partial(_update_path, mean_noise / jnp.linalg.norm(weights))
        sigma_path = update_path(state.sigma_path, c_sigma)
        return state._replace(
            mean=sample(state, mean_noise[None])[0],
            sigma=state.sigma * jnp.exp(jnp.minimum(1, c_sigma / 2 * ((sigma_path**2).mean() - 1))),
            paths=update_path(state.paths, (offspring / (4.0**path_numbers * size))[:, None]),
            sigma_path=sigma_path,
            age=state.age + 1,
        )

    def needs_restart(state: Paths, scales: Array) -> Array:
        return ~((state.sigma > LEAST_STEP) & jnp.isfinite(state.sigma))

    def steps(state: Paths) -> Array:
        return state.sigma * state.scales

    return Family(start, sample, noise_of, adapt, needs_restart, steps)


def _update_path(step: Array, path: Array, rate: float | np.ndarray) -> Array:
    return (1 - rate) * path + np.sqrt(rate * (2 - rate)) * step


def _stretch_along_paths(rows: Array, paths: Array, kept: Array, added: Array) -> Array:
    """Applies `x = kept x + added (x . path) path` to the `rows` [m, n], for each path in turn.

    The result is the rows, scaled, plus a mix of the paths. So the loop tracks only that scale and
    the coefficients of that mix.
    """
    along, overlaps = product(rows, paths.T), product(paths, paths.T)

    def apply_path(j: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        scale, mix = carry
        dots = scale * along[:, j] + product(mix, overlaps[j])
        return kept[j] * scale, (kept[j] * mix).at[:, j].set(added[j] * dots)

    scale, mix = jax.lax.fori_loop(0, len(paths), apply_path, (jnp.ones(()), jnp.zeros_like(along)))
    return scale * rows + product(mix, paths)
