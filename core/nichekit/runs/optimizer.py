"""A search whose evaluations happen outside JAX."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from nichekit.config import experiment
from nichekit.engine import contracts, require
from nichekit.engine.errors import UserError
from nichekit.engine.types import Evaluation, Task, Tree
from nichekit.hooks.registry import Registry
from nichekit.runs import direct, result
from nichekit.runs.driver import Driver


class Optimizer:
    """Ask for genotypes, evaluate them any way you like, and tell the outcome.

    Values are held in 32 bits unless JAX's 64-bit mode is on. `ask` returns the types of
    `initial`, and every genotype it returns is exactly the one that is kept.

    Args:
        initial: The first batch of genotypes [B, ...], as an array, a list, or a dict of those.
            Every later batch has the same shape and type: floats, integers or booleans.
        competition: A registered name, a `Competition` or a function. By default `"dns"`.
        reproduction: Likewise. By default `"iso_line"`.
        population_size: The most individuals that survive a generation.
        bounds: The descriptors' `(low, high)`. The QD score, coverage and MAP-Elites need them.
        fitness_offset: Added to fitness in the QD score. Make it at least minus the worst fitness.
        metrics: By default `["projected"]`, or `["nearest_neighbour"]` without bounds.
        seed: The same seed and the same evaluations give the same search.
    """

    def __init__(
        self,
        initial: Any,
        competition: Any = None,
        reproduction: Any = None,
        *,
        population_size: int = 1024,
        bounds: tuple[Any, Any] | None = None,
        fitness_offset: float = 0.0,
        metrics: Sequence[Any] | None = None,
        seed: int = 0,
    ) -> None:
        require.integer("population_size", population_size)
        require.integer("seed", seed, least=0, most=2**32 - 1)
        require.number("fitness_offset", fitness_offset, least=-float("inf"))
        given = jax.tree.map(
            lambda x: _numbers("initial", x), initial, is_leaf=lambda x: isinstance(x, list | tuple)
        )
        leaves = jax.tree.leaves(given)
        if not leaves or leaves[0].ndim == 0 or not len(leaves[0]):
            raise UserError("`initial` must be a batch of genotypes, of shape (B, ...).")
        self._batch_size = len(leaves[0])
        contracts.batch("initial", given, self._batch_size)
        if not all(np.isfinite(leaf).all() for leaf in leaves):
            raise UserError("`initial` must be finite.")
        if bounds is not None:  # now, and not after a costly batch. Their size has to wait.
            sizes = [np.size(side) for side in bounds] if np.iterable(bounds) else []
            contracts.bounds(bounds, max(sizes, default=1))
        self._types = jax.tree.map(lambda x: x.dtype, given)
        self._initial = jax.tree.map(_held, given)
        self._parts = direct.components(Registry(), bounds, competition, reproduction, metrics)
        self._parts |= {"population_size": population_size, "seed": seed}
        self._bounds, self._fitness_offset = bounds, fitness_offset
        self._driver: Driver | None = None
        self._asked: Tree = None

    def ask(self) -> Any:
        """The next batch, as NumPy arrays. Until you tell, asking again returns the same one."""
        if self._asked is None:
            self._asked = (
                self._driver.program.ask(self._driver.state) if self._driver else self._initial
            )
        return jax.tree.map(np.array, self._asked, self._types)

    def tell(self, fitness: Any, descriptors: Any) -> dict[str, float]:
        """Takes `fitness` [B] and `descriptors` [B, D] for the last batch, and returns the metrics.

        Report a failed evaluation as NaN or None. After an error, the batch can be told again.
        """
        if self._asked is None:
            raise UserError(
                "This batch has been told already. Call ask() for the next one."
                if self._driver
                else "tell() came before ask(). Call ask() for a batch to evaluate."
            )
        size = self._driver.program.shapes.population.descriptors.shape[1] if self._driver else "D"
        fitness, descriptors = _numbers("fitness", fitness), _numbers("descriptors", descriptors)
        contracts.shape("fitness", fitness, (self._batch_size,))
        contracts.shape("descriptors", descriptors, (self._batch_size, size))
        with np.errstate(over="ignore"):  # what overflows is counted as invalid
            told = Evaluation(jnp.asarray(fitness, float), jnp.asarray(descriptors, float))
        driver = self._driver or self._start(descriptors.shape[1])
        row = driver.tell(self._asked, told)
        self._driver, self._asked = driver, None
        return dict(row)

    @property
    def result(self) -> result.Result:
        """The population and the metrics so far."""
        if not self._driver:
            raise UserError("There is no result before the first tell().")
        return self._driver.result()

    def _start(self, descriptor_size: int) -> Driver:
        """Builds the loop, which has to wait for the first descriptors to learn their size."""

        def shapes_only(key: Array, genotypes: Tree) -> Evaluation:
            if not isinstance(key, jax.core.Tracer):
                raise UserError("This task is evaluated by your own code, through ask and tell.")
            unknown = jnp.full((self._batch_size, descriptor_size), jnp.nan)
            return Evaluation(unknown[:, 0], unknown)

        task = Task(
            init=lambda key, count: self._initial,
            evaluate=shapes_only,
            bounds=self._bounds,
            fitness_offset=self._fitness_offset,
        )
        return Driver(experiment.run(task, batch_size=self._batch_size, **self._parts))


def _numbers(name: str, values: Any) -> np.ndarray:
    try:
        array = np.asarray(values)
        array = array.astype(float) if array.dtype == object else array
    except (TypeError, ValueError):
        raise UserError(f"`{name}` must hold numbers, in rows of equal length.") from None
    if array.dtype.kind not in "biuf":
        raise UserError(f"`{name}` must hold real numbers, not {array.dtype}.")
    return array


def _held(array: np.ndarray) -> Array:
    held = array.astype(jax.dtypes.canonicalize_dtype(array.dtype))
    if array.dtype.kind in "iu" and (held != array).any():
        raise UserError("`initial` has integers that need over 32 bits. Set JAX_ENABLE_X64=1.")
    return jnp.asarray(held)
