"""A search whose evaluations happen outside JAX."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from nichekit import contracts, require
from nichekit.errors import UserError
from nichekit.lab import direct, program, result
from nichekit.loop import Loop
from nichekit.registry import Registry
from nichekit.types import Evaluation, Row, State, Task, Tree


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
        registry = Registry()
        self._competition = direct.resolve(registry, "competition", competition)
        self._reproduction = direct.resolve(registry, "reproduction", reproduction)
        self._metrics = direct.resolve_metrics(registry, metrics, bounds)
        self._population_size, self._seed = population_size, seed
        self._bounds, self._fitness_offset = bounds, fitness_offset
        self._state: State | None = None
        self._asked: Tree = None
        self._rows: list[Row] = []
        self._advised: set[str] = set()

    def ask(self) -> Any:
        """The next batch, as NumPy arrays. Until you tell, asking again returns the same one."""
        if self._asked is None:
            self._asked = self._initial if self._state is None else self._ask(self._state)
        return jax.tree.map(np.array, self._asked, self._types)

    def tell(self, fitness: Any, descriptors: Any) -> dict[str, float]:
        """Takes `fitness` [B] and `descriptors` [B, D] for the last batch, and returns the metrics.

        Report a failed evaluation as NaN or None. After an error, the batch can be told again.
        """
        if self._asked is None:
            raise UserError(
                "This batch has been told already. Call ask() for the next one."
                if self._rows
                else "tell() came before ask(). Call ask() for a batch to evaluate."
            )
        size = "D" if self._state is None else self._state.population.descriptors.shape[1]
        fitness, descriptors = _numbers("fitness", fitness), _numbers("descriptors", descriptors)
        contracts.shape("fitness", fitness, (self._batch_size,))
        contracts.shape("descriptors", descriptors, (self._batch_size, size))
        with np.errstate(over="ignore"):  # what overflows is counted as invalid
            told = Evaluation(jnp.asarray(fitness, float), jnp.asarray(descriptors, float))
        state = self._state or self._start(descriptors.shape[1])
        state = self._tell(state, self._asked, told)
        program.check_scores(self._loop, state)
        row = program.make_row(self._loop, state, self._measure(state))
        program.advise(self._loop, row, self._advised)
        self._state, self._asked = state, None
        self._rows.append(row)
        return dict(row)

    @property
    def result(self) -> result.Result:
        """The population and the metrics so far."""
        if self._state is None:
            raise UserError("There is no result before the first tell().")
        population = result.living(self._state.population)
        return result.Result(self._loop.task, population, result.columns(self._rows))

    def _start(self, descriptor_size: int) -> State:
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
        loop = self._loop = Loop(
            task,
            self._competition,
            self._reproduction,
            metrics=self._metrics,
            population_size=self._population_size,
            batch_size=self._batch_size,
        )
        self._ask, self._tell = jax.jit(loop.ask), jax.jit(loop.tell)
        self._measure = jax.jit(loop.measure)
        return program.Program(loop).start(self._seed)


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
