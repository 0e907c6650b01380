"""Defines the task `bbob`: functions in the style of the BBOB suite (Hansen et al., 2009).

The descriptor is a random projection of the genes. An instance shifts and rotates the function, and
draws the projection. A cost c >= 0 becomes the fitness 1 / (1 + c / m), where m is the median cost
in the box, so every task scores in 0..1. The suite's oscillation and asymmetry transformations are
left out.
"""

import dataclasses
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax import Array

from nichekit import Evaluation, Task, require
from nichekit.require import SettingError
from nichekit_tasks.recorded_arguments import records_arguments

_EDGE = 5.0


def _rastrigin(z: Array, ramp: Array) -> Array:
    return (z**2 + 10 - 10 * jnp.cos(2 * jnp.pi * z)).sum()


def _rosenbrock_terms(z: Array) -> Array:
    """Returns the terms of Rosenbrock's function, with their minimum moved to the origin."""
    return 100 * ((z[:-1] + 1) ** 2 - (z[1:] + 1)) ** 2 + z[:-1] ** 2


def _schaffer(z: Array, ramp: Array) -> Array:
    radii = jnp.hypot(z[:-1], z[1:])
    return (jnp.sqrt(radii) * (1 + jnp.sin(50 * radii**0.2) ** 2)).mean() ** 2


def _weierstrass(z: Array, ramp: Array) -> Array:
    powers = jnp.arange(6)
    waves = 0.5**powers * (1 - jnp.cos(2 * jnp.pi * 3.0**powers * z[:, None] / 10))
    return waves.sum(1).mean() ** 3


# Each cost takes the shifted and rotated point [n], and a ramp [n] that rises from 0 to 1.
FUNCTIONS: dict[str, Callable[[Array, Array], Array]] = {
    "sphere": lambda z, ramp: (z**2).sum(),
    "ellipsoid": lambda z, ramp: (1e6**ramp * z**2).sum(),
    "rastrigin": _rastrigin,
    "attractive_sector": lambda z, ramp: (jnp.where(z > 0, 100 * z, z) ** 2).sum() ** 0.9,
    "rosenbrock": lambda z, ramp: _rosenbrock_terms(z).sum(),
    "discus": lambda z, ramp: 1e6 * z[0] ** 2 + (z[1:] ** 2).sum(),
    "sharp_ridge": lambda z, ramp: z[0] ** 2 + 100 * jnp.linalg.norm(z[1:]),
    "bent_cigar": lambda z, ramp: z[0] ** 2 + 1e6 * (z[1:] ** 2).sum(),
    "different_powers": lambda z, ramp: jnp.sqrt((jnp.abs(z) ** (2 + 4 * ramp)).sum()),
    "schaffer": _schaffer,
    "step_ellipsoid": lambda z, ramp: (100**ramp * jnp.round(z) ** 2).sum() + jnp.abs(z[0]) / 1e4,
    "weierstrass": _weierstrass,
    "griewank_rosenbrock": lambda z, ramp: (
        _rosenbrock_terms(z) / 4000 + 1 - jnp.cos(_rosenbrock_terms(z))
    ).mean(),
}

# Each warp distorts the projected descriptors, and keeps them within [-1, 1].
WARPS: dict[str, Callable[[Array], Array]] = {
    "none": lambda x: x,
    "folded": lambda x: x + 0.25 * jnp.sin(4 * jnp.pi * x) * (1 - x**2) ** 2,
    "split": lambda x: 0.6 * x + 0.4 * jnp.clip(jnp.round(3 * x) / 2, -1, 1),
}


@records_arguments
def bbob(
    functions: Sequence[str] = ("rastrigin",),
    dimensions: int = 10,
    descriptors: int = 2,
    instance: int = 0,
    plateaus: int = 0,
    noise: float = 0.0,
    warp: str = "none",
    sharpness: float = 1.0,
) -> Task:
    """A BBOB-style function on [-5, 5]^dimensions, described by a random projection.

    Args:
        functions: The names of the functions, of which an instance picks one. Meta-training draws a
            new instance for each inner run.
        dimensions: The number of genes.
        descriptors: The size of the projection, which lies in [-1, 1].
        instance: The seed of the function's choice, shift, rotation and projection.
        plateaus: If not 0, fitness is rounded up to this many levels.
        noise: The standard deviation of normal noise on the descriptors, and on the logarithm of
            the cost.
        warp: `"folded"` is deceptive: the way outward leads back over ground already seen.
            `"split"` cuts the descriptor space into islands, with nothing between them.
        sharpness: Fitness is raised to this power. With a high power, only points near the optimum
            have much fitness.
    """
    functions = [functions] if isinstance(functions, str) else functions
    if not isinstance(functions, list | tuple) or not functions:
        raise SettingError("functions", f"must list names, such as ['sphere'], not {functions!r}.")
    for name in functions:
        require.choice("functions", name, FUNCTIONS)
    require.integer("dimensions", dimensions, least=2, most=4096)
    require.integer("descriptors", descriptors, most=4096)
    require.count("instance", instance)
    require.count("plateaus", plateaus)
    require.number("noise", noise)
    require.choice("warp", warp, WARPS)
    require.positive("sharpness", sharpness)

    def variant(key: Array) -> Task:
        plain = _draw_instance(
            key, [FUNCTIONS[name] for name in functions], dimensions, descriptors
        )
        return _add_difficulties(plain, plateaus, noise, WARPS[warp], sharpness)

    return dataclasses.replace(variant(jax.random.key(instance)), variant=variant)


def _add_difficulties(
    task: Task, plateaus: int, noise: float, warp: Callable[[Array], Array], sharpness: float
) -> Task:
    """Returns `task` with the plateaus, noise, warp and sharpness that `bbob` describes."""

    def evaluate(key: Array, genotypes: Array) -> Evaluation:
        plain = task.evaluate(key, genotypes)
        fitness, descriptors = plain.fitness, warp(plain.descriptors)
        if noise:
            errors = noise * jax.random.normal(key, (len(fitness), 1 + descriptors.shape[1]))
            fitness /= fitness + (1 - fitness) * jnp.exp(errors[:, 0])
            descriptors = jnp.clip(descriptors + errors[:, 1:], -1, 1)
        fitness = fitness if sharpness == 1 else fitness**sharpness
        return Evaluation(
            jnp.ceil(fitness * plateaus) / plateaus if plateaus else fitness, descriptors
        )

    return dataclasses.replace(task, evaluate=evaluate, deterministic=not noise)


def _draw_instance(
    key: Array, costs: Sequence[Callable], dimensions: int, descriptors: int
) -> Task:
    """Draws one of the `costs`, an optimum, a rotation and a projection, and returns their task."""
    keys = jax.random.split(key, 5)
    which = jax.random.randint(keys[0], (), 0, len(costs))
    optimum = jax.random.uniform(keys[1], (dimensions,), minval=-4, maxval=4)
    rotation = jax.random.orthogonal(keys[2], dimensions)
    projection = jax.random.normal(keys[3], (dimensions, descriptors))
    projection /= _EDGE * jnp.abs(projection).sum(0)
    ramp = jnp.linspace(0, 1, dimensions)

    @jax.jit
    def cost(points: Array) -> Array:
        rotated = jnp.matmul(points - optimum, rotation, precision="highest")
        return jax.lax.switch(which, [jax.vmap(c, (0, None)) for c in costs], rotated, ramp)

    typical = jnp.median(cost(_EDGE * jax.random.uniform(keys[4], (63, dimensions), minval=-1)))

    def evaluate(key: Array, genotypes: Array) -> Evaluation:
        points = jnp.clip(genotypes, -_EDGE, _EDGE)
        projected = jnp.matmul(points, projection, precision="highest")
        return Evaluation(1 / (1 + cost(points) / typical), projected)

    return Task(
        init=lambda key, count: 0.5 * jax.random.normal(key, (count, dimensions)),
        evaluate=evaluate,
        bounds=(-1.0, 1.0),
        deterministic=True,
        hints={"fitness_range": (0.0, 1.0)},
    )
