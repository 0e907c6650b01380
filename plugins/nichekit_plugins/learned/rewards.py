"""Maps what a competition rewards: the score that one newcomer would get, wherever it landed."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from nichekit import Evaluation, Loop, Task, UserError, files, kit, require


def reward_map(
    competition: Any,
    fitness: ArrayLike,
    descriptors: ArrayLike,
    newcomer: float,
    *,
    bounds: tuple[Any, Any] | None = None,
    hints: Mapping[str, Any] | None = None,
    resolution: int = 64,
    population_size: int | None = None,
    seed: int = 0,
    details: Mapping[str, Any] | None = None,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Returns the positions x and y [resolution], and a newcomer's scores [y, x] there.

    With D above 2, x and y are the last two descriptors, and the newcomer takes the others from
    the individual nearest in that plane. A competition with state starts afresh, as in a new run.
    All but the newcomer are one generation old. That nearest individual is its parent.

    Args:
        competition: A registered name, a `Competition` or a plain function.
        fitness: The population's fitness [n].
        descriptors: Its descriptors [n, D].
        newcomer: The newcomer's fitness.
        bounds: The descriptors' `(low, high)`. By default, the box round the population.
        hints: The task's hints, from which a competition may take its defaults.
        resolution: The positions along each axis.
        population_size: The slots that the competition is made for. By default n.
        seed: The competition's seed. With a run's seed, it has that run's grid.
        details: The population's `genotypes`, `extras`, `ids` and `parents`, for a competition that
            asks for them. The newcomer has the genotype and the extras of its parent.
    """
    fitness, descriptors = jnp.asarray(fitness, float), jnp.asarray(descriptors, float)
    require.shape("fitness", fitness, ("n",))
    require.shape("descriptors", descriptors, (len(fitness), "D"))
    require.number("newcomer", newcomer, least=-math.inf)
    require.integer("resolution", resolution, least=2)
    size, dimensions = population_size or len(fitness), descriptors.shape[1]
    require.integer("population_size", size, least=len(fitness))
    if dimensions < 2:
        raise UserError("A map needs descriptors of at least two dimensions.")
    box = require.bounds(bounds or _bounding_box(np.asarray(descriptors)), dimensions)
    assert box
    low, high = box
    competition = kit.component("competition", competition)
    rows = jnp.arange(size + 1) % len(fitness)
    lineage = {"ids": jnp.arange(len(fitness)), "parents": jnp.full((len(fitness), 2), -1)}
    known = jax.tree.map(lambda x: jnp.asarray(x)[rows], lineage | dict(details or {}))
    rule, state = _start_competition(competition, (low, high), hints or {}, size, seed, known)
    everyone = jnp.full(size + 1, -jnp.inf).at[: len(fitness)].set(fitness).at[-1].set(newcomer)
    slots = jnp.zeros((size + 1, dimensions)).at[: len(fitness)].set(descriptors)

    age = jnp.ones(size + 1, jnp.int32).at[-1].set(0)

    def score(place: Array) -> Array:
        nearest = ((descriptors[:, -2:] - place) ** 2).sum(1).argmin()
        placed = slots.at[-1].set(descriptors[nearest].at[-2:].set(place))
        asked = jax.tree.map(lambda x: x.at[-1].set(x[nearest]), known)
        asked["parents"] = asked["parents"].at[-1].set(jnp.array([known["ids"][nearest], -1]))
        asked["ids"] = (
            jnp.where(everyone > -jnp.inf, known["ids"], -1).at[-1].set(known["ids"].max() + 1)
        )
        with kit.blame(rule):
            key = jax.random.key(seed)
            return kit.compete(rule, state, key, everyone, placed, age=age, **asked)[0][-1]

    middles = (np.arange(resolution) + 0.5) / resolution
    x, y = (np.asarray(low[axis] + middles * (high - low)[axis]) for axis in (-2, -1))
    scores = jax.lax.map(score, jnp.stack(jnp.meshgrid(x, y), -1).reshape(-1, 2))
    return x, y, np.asarray(scores).reshape(resolution, resolution)


def plot_rewards(
    competition: Any,
    fitness: ArrayLike,
    descriptors: ArrayLike,
    newcomers: Sequence[float] | None = None,
    path: str | Path | None = None,
    **options: Any,
) -> Any:
    """Plots `reward_map`, and returns the Matplotlib figure. It is saved too if given a `path`.

    There is a panel for each fitness in `newcomers`: by default the population's 10th, 50th and
    90th percentiles. White dots are individuals that are fitter than the newcomer. Grey marks where
    the newcomer scores -inf. The `options` go to `reward_map`.
    """
    from matplotlib import colormaps
    from matplotlib.figure import Figure

    fitness, descriptors = np.asarray(fitness), np.asarray(descriptors)
    if newcomers is None:
        newcomers = np.quantile(fitness[np.isfinite(fitness)], [0.1, 0.5, 0.9]).tolist()
    maps = [
        reward_map(competition, fitness, descriptors, newcomer, **options) for newcomer in newcomers
    ]
    finite = np.concatenate([scores[np.isfinite(scores)] for *_, scores in maps])
    low, high = np.quantile(finite, [0.01, 0.99]) if finite.size else (0.0, 1.0)
    new_figure: Any = Figure
    if path is None:  # pyplot's figures are the ones that notebooks display
        from matplotlib.pyplot import figure as new_figure  # type: ignore
    figure = new_figure(figsize=(3.5 * len(maps) + 0.9, 3.7), layout="constrained")
    panels = figure.subplots(1, len(maps), sharey=True, squeeze=False)[0]
    colours = colormaps["viridis"].with_extremes(bad="0.75")
    for axes, newcomer, (x, y, scores) in zip(panels, newcomers, maps, strict=True):
        shown = np.where(scores > -np.inf, np.minimum(scores, high), np.nan)
        image = axes.pcolormesh(x, y, shown, cmap=colours, vmin=low, vmax=high, rasterized=True)
        dots = np.where(fitness > newcomer, "white", "black")
        axes.scatter(*descriptors[:, -2:].T, c=dots, s=np.clip(1500 / len(dots), 1, 9), lw=0)
        axes.set(title=f"A newcomer of fitness {newcomer:.3g}", box_aspect=1)
        axes.set_xlabel(f"Descriptor {descriptors.shape[1] - 1}")
    panels[0].set_ylabel(f"Descriptor {descriptors.shape[1]}")
    key = "White dots are fitter than the newcomer. Its score is -inf in any grey area."
    figure.supxlabel(key, fontsize="small", color="0.35")
    figure.colorbar(image, ax=panels, label="Its score", shrink=0.85)
    if path is not None:
        files.write_figure(path, figure)
    return figure


def _bounding_box(descriptors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The box round the descriptors, with a margin."""
    low, high = descriptors.min(0), descriptors.max(0)
    margin = np.where(high > low, 0.1 * (high - low), 1.0)
    return low - margin, high + margin


def _start_competition(
    competition: Any,
    bounds: tuple[Array, Array],
    hints: Mapping[str, Any],
    size: int,
    seed: int,
    details: Mapping[str, Any],
) -> tuple[Any, Any]:
    """Returns the competition and its first state.

    The loop that makes them re-evaluates, so the competition cannot assume that survivors keep
    their descriptors.
    """

    def zeros(like: Any, count: int) -> Any:
        return jax.tree.map(lambda x: jnp.zeros((count, *x.shape[1:]), x.dtype), like)

    def evaluate(key: Array, genotypes: Any) -> Evaluation:
        count = len(jax.tree.leaves(genotypes)[0])
        return Evaluation(*zeros((bounds[0], bounds[0][None], details.get("extras", {})), count))

    task = Task(
        init=lambda key, count: zeros(details.get("genotypes", bounds[0][None]), count),
        evaluate=evaluate,
        bounds=tuple(map(np.asarray, bounds)),  # type: ignore
        hints=hints,
    )
    sizes: dict[str, Any] = {"population_size": size, "batch_size": 1, "reevaluate": True}
    loop = Loop(task, competition, lambda key, _, count: task.init(key, count), **sizes)
    return loop.competition, jax.jit(loop.init)(jax.random.key(seed)).competition
