"""Makes a host task's first genotypes: as the user gave them, or drawn by JAX or by NumPy."""

import contextlib
import functools
import inspect
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from nichekit.engine.errors import UserError, describe
from nichekit.engine.types import Tree
from nichekit.files import objects
from nichekit.files.objects import Objects, ObjectTable
from nichekit.host import callbacks, calls
from nichekit.inputs import foreign, functions, gene_columns, numbers, signatures
from nichekit.inputs.space import Space


class HostInitializer:
    """A host task's `init`.

    `first` holds generation 0 if the user gave it, and `table` holds the genotypes if they are
    objects. If it was a frame, `columns` has its genes' names.
    """

    def __init__(self, init: Any, caller: calls.Caller) -> None:
        self._init, self._caller = init, caller
        self.first: Tree = None
        self.table: ObjectTable | None = None
        if signatures.is_async(init):
            raise UserError("`init` cannot be async. Await the first genotypes, and give those.")
        foreign.warn_of_mixed_columns("init", init)
        self.columns, init = foreign.column_names(init), foreign.unwrap(init)
        gene_columns.warn_of_other_columns("init", self.columns)
        if isinstance(init, Objects | np.ndarray | Array | list | tuple | dict):
            is_single = not isinstance(init, Objects | dict) and np.ndim(next(iter(init), [])) == 0
            self.first = numbers.first_batch("init", [init] if is_single else init)[0]
            self.table = (
                ObjectTable(objects.codec_of(init), init) if isinstance(init, Objects) else None
            )
        else:
            self._draw_in_jax = functions.genotype_sampler(init)

    def __call__(self, key: Array, count: int) -> Tree:
        if self.first is not None:  # drawn from again, should everybody be invalid
            rows = jax.random.randint(key, (count,), 0, len(jax.tree.leaves(self.first)[0]))
            return jax.tree.map(lambda x: jnp.asarray(x)[rows], self.to_engine(self.first))
        if isinstance(self._init, Space) or (like := self._numpy_example) is None:
            return self._draw_in_jax(key, count)
        shapes = jax.tree.map(lambda x: jax.ShapeDtypeStruct((count, *x.shape), x.dtype), like)
        seeds = jax.random.bits(key, (count,), jnp.uint32)
        return callbacks.call_host(self._caller, self._draw_batch, shapes, seeds)

    def definition(self) -> dict[str, Any]:
        """What decides this object's results, for a run's provenance."""
        return {"init": self._init}

    def to_engine(self, genotypes: Tree) -> Tree:
        """Replaces `Objects` by references, as the engine holds them."""
        if self.table is not None and isinstance(genotypes, Objects):
            return self.table.put(genotypes)
        return genotypes

    @functools.cached_property
    def _numpy_example(self) -> Tree:
        """One genotype if `init` takes a NumPy Generator, or None if it takes a JAX key.

        Both are tried, since the parameter's name does not tell: a key may be called `rng` too.
        """
        with contextlib.suppress(Exception):
            jax.eval_shape(lambda: self._draw_in_jax(jax.random.key(0), 1))
            if not self._draws_without_its_key():
                return None
        try:
            with jax.ensure_compile_time_eval():
                return self._draw_one(0)
        except Exception as error:
            if "key" in _parameters(self._init):
                return None  # tracing will say what is wrong
            if isinstance(error, UserError):
                raise
            raise UserError(
                f"`init` works neither on a JAX key nor on a NumPy Generator ({describe(error)})."
            ) from error

    def _draws_without_its_key(self) -> bool:
        """Whether it uses a generator of its own, whose first numbers JAX would keep for ever."""
        if not callable(self._init) or "key" in _parameters(self._init):
            return False
        with contextlib.suppress(Exception), jax.ensure_compile_time_eval():
            first, second = (jax.tree.leaves(self._draw_one(0)) for _ in range(2))
            return not all(map(np.array_equal, first, second))
        return False

    def _draw_one(self, seed: int) -> Tree:
        generators = [np.random.default_rng(seed)] if _parameters(self._init) else []
        genotype = self._init(*generators)
        return jax.tree.map(lambda x: x[0], numbers.first_batch("init", _batch_of(genotype))[0])

    def _draw_batch(self, record: calls.CallRecord | None, seeds: np.ndarray) -> Tree:
        """The callback. A batch is kept in the cache, since `init` may be costly or unseeded."""
        batch = jax.tree.map(lambda x: np.stack([x] * len(seeds)), self._numpy_example)
        cache, digest = (
            record.cache if record else calls.ResultCache(),
            calls.digest_of("init", seeds),
        )
        if digest not in cache.batches:
            try:
                genotypes = [self._draw_one(seed) for seed in seeds.tolist()]
                batch = jax.tree.map(_stack_like, batch, *genotypes)
            except Exception as error:
                raise UserError(
                    f"`init` gave no genotype like its first: {describe(error)}"
                ) from error
            cache.put(digest, 0, jax.tree.leaves(batch))
        return jax.tree.unflatten(jax.tree.structure(batch), cache.batches[digest][0])


def _stack_like(batch: np.ndarray, *rows: np.ndarray) -> np.ndarray:
    return numbers.as_genes("init", np.reshape(rows, batch.shape), batch.dtype)


def _batch_of(genotype: Any) -> Any:
    if isinstance(genotype, dict):
        return {name: _batch_of(part) for name, part in genotype.items()}
    return [genotype]


def _parameters(function: Callable[..., Any]) -> list[str]:
    try:
        return list(inspect.signature(function).parameters)
    except (TypeError, ValueError):
        return ["rng"]
