"""One LM-MA-ES (Loshchilov et al., 2017), in memory that is linear in the number of genes.

In place of a covariance it keeps a few paths, each a fading sum of its steps, each fading four
times as slowly as the last. Noise is stretched along them in turn.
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
    """The published rates exceed 1 with few genes, so those count as twice the offspring."""
    size, places = max(genes, 2 * offspring), np.arange(4 + int(3 * math.log(genes)))
    pulls = 1 / (1.5**places * size)

    def start(mean: Array, sigma: Array, scales: Array) -> Paths:
        paths, zeros = jnp.zeros((len(places), genes)), jnp.zeros_like(mean)
        return Paths(mean, jnp.asarray(sigma, float), scales, paths, zeros, jnp.zeros(()))

    def sample(own: Paths, noise: Array) -> Array:
        pull = jnp.where(places < own.age, pulls, 0)
        return own.mean + steps(own) * _stretched(noise, own.paths, 1 - pull, pull)

    def noise_of(own: Paths, points: Array) -> Array:
        pull = jnp.where(places < own.age, pulls, 0)
        back = -pull / ((1 - pull) * (1 - pull + pull * (own.paths**2).sum(1)))
        shaped = (points - own.mean) / steps(own)
        return _stretched(shaped, own.paths[::-1], 1 / (1 - pull[::-1]), back[::-1])

    def adapted(own: Paths, noise: Array, shares: Array) -> Paths:
        chosen, c_sigma = product(shares, noise), 2 * offspring / size
        faded = functools.partial(_faded, chosen / jnp.linalg.norm(shares))
        sigma_path = faded(own.sigma_path, c_sigma)
        return own._replace(
            mean=sample(own, chosen[None])[0],
            sigma=own.sigma * jnp.exp(jnp.minimum(1, c_sigma / 2 * ((sigma_path**2).mean() - 1))),
            paths=faded(own.paths, (offspring / (4.0**places * size))[:, None]),
            sigma_path=sigma_path,
            age=own.age + 1,
        )

    def is_spent(own: Paths, scales: Array) -> Array:
        return ~((own.sigma > LEAST_STEP) & jnp.isfinite(own.sigma))

    def steps(own: Paths) -> Array:
        return own.sigma * own.scales

    return Family(start, sample, noise_of, adapted, is_spent, steps)


def _faded(step: Array, path: Array, rate: float | np.ndarray) -> Array:
    return (1 - rate) * path + np.sqrt(rate * (2 - rate)) * step


def _stretched(rows: Array, paths: Array, kept: Array, added: Array) -> Array:
    """`rows` [m, n] after `x = kept x + added (x . path) path` for each path in turn.

    The result is the rows, scaled, plus a mix of the paths. So only the mix is followed.
    """
    along, overlaps = product(rows, paths.T), product(paths, paths.T)

    def turn(j: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        scale, mix = carry
        dots = scale * along[:, j] + product(mix, overlaps[j])
        return kept[j] * scale, (kept[j] * mix).at[:, j].set(added[j] * dots)

    scale, mix = jax.lax.fori_loop(0, len(paths), turn, (jnp.ones(()), jnp.zeros_like(along)))
    return scale * rows + product(mix, paths)
