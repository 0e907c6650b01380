"""A host task's first genotypes: given, or drawn by JAX, or drawn by NumPy."""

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
from nichekit.files.objects import Objects, Shelf
from nichekit.problems import calls, functions, numbers


class Start:
    """A task's `init`. `given` holds generation 0 if the user gave it, and `shelf` any objects."""

    def __init__(self, init: Any, caller: calls.Caller) -> None:
        self._init, self._caller = init, caller
        self.given: Tree = None
        self.shelf: Shelf | None = None
        if isinstance(init, Objects | np.ndarray | Array | list | tuple | dict):
            one = not isinstance(init, Objects | dict) and np.ndim(next(iter(init), [])) == 0
            self.given = numbers.first_batch("init", [init] if one else init)[0]
            self.shelf = Shelf(objects.codec_of(init), init) if isinstance(init, Objects) else None
        else:
            self._traced = functions.sampler(init)

    def __call__(self, key: Array, count: int) -> Tree:
        if self.given is not None:  # needed only while nobody is alive
            rows = jax.random.randint(key, (count,), 0, len(jax.tree.leaves(self.given)[0]))
            return jax.tree.map(lambda x: jnp.asarray(x)[rows], self.held(self.given))
        if (like := self._numpy_genotype) is None:
            return self._traced(key, count)
        shapes = jax.tree.map(lambda x: jax.ShapeDtypeStruct((count, *x.shape), x.dtype), like)
        seeds = jax.random.bits(key, (count,), jnp.uint32)
        return jax.pure_callback(self._drawn, shapes, seeds, vmap_method="sequential")

    def held(self, genotypes: Tree) -> Tree:
        """As the engine holds them."""
        if self.shelf is not None and isinstance(genotypes, Objects):
            return self.shelf.put(genotypes)
        return genotypes

    @functools.cached_property
    def _numpy_genotype(self) -> Tree:
        """One, if `init` takes a Generator. No name tells: a JAX key may be called `rng` too."""
        with contextlib.suppress(Exception):
            jax.eval_shape(lambda: self._traced(jax.random.key(0), 1))
            return None
        try:
            return self._one(0)
        except Exception as error:
            if "key" in _parameters(self._init):
                return None  # tracing will say what is wrong
            if isinstance(error, UserError):
                raise
            raise UserError(
                f"`init` works neither on a JAX key nor on a NumPy Generator ({describe(error)})."
            ) from error

    def _one(self, seed: int) -> Tree:
        generators = [np.random.default_rng(seed)] if _parameters(self._init) else []
        genotype = self._init(*generators)
        return jax.tree.map(lambda x: x[0], numbers.first_batch("init", _batch_of(genotype))[0])

    def _drawn(self, seeds: Array) -> Tree:
        batch = jax.tree.map(lambda x: np.stack([x] * len(seeds)), self._numpy_genotype)
        with self._caller.giving_up():
            try:
                each = [self._one(seed) for seed in np.asarray(seeds).tolist()]
                return jax.tree.map(
                    lambda like, *x: numbers.as_genes(
                        "init", np.reshape(x, like.shape), like.dtype
                    ),
                    *(batch, *each),
                )
            except Exception as error:
                raise UserError(
                    f"`init` gave no genotype like its first: {describe(error)}"
                ) from error
        return batch


def _batch_of(genotype: Any) -> Any:
    if isinstance(genotype, dict):
        return {name: _batch_of(part) for name, part in genotype.items()}
    return [genotype]


def _parameters(function: Callable[..., Any]) -> list[str]:
    try:
        return list(inspect.signature(function).parameters)
    except (TypeError, ValueError):
        return ["rng"]
