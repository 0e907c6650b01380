"""Finds the bias of a policy's first layer, from the order in which the policy computes."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
from jax import Array
from jax.extend import core

from nichekit.kit import Tree

_OBSERVATION = -1  # among the indices of a genotype's leaves

Sources = frozenset[int]  # the leaves that a value was computed from


def first_bias(policy: Callable[[Tree, Array], Array], genotype: Tree, observation: Array) -> int:
    """The index of the first vector among the leaves to be added to a weighted observation.

    If there is none, it is that of the first vector by name, or else 0.
    """
    leaves, jaxpr = jax.tree.leaves(genotype), jax.make_jaxpr(policy)(genotype, observation).jaxpr
    vectors = [index for index, leaf in enumerate(leaves) if leaf.ndim == 1]
    inputs = [frozenset([index]) for index in (*range(len(leaves)), _OBSERVATION)]
    for one, other in _sums(jaxpr, inputs, {}):
        for signal, term in ((one, other), (other, one)):
            is_weighted = _OBSERVATION in signal and signal - {_OBSERVATION, *vectors}
            if is_weighted and len(term) == 1 and min(term) in vectors:
                return min(term)
    return vectors[0] if vectors else 0


def _sums(
    jaxpr: Any, inputs: Sequence[Sources], sources: dict[Any, Sources]
) -> Iterator[Sequence[Sources]]:
    """The sources of both terms of each addition, in order. It fills in each variable's."""

    def of(atom: Any) -> Sources:
        return frozenset() if isinstance(atom, core.Literal) else sources.get(atom, frozenset())

    sources.update(zip(jaxpr.invars, inputs, strict=True))
    for equation in jaxpr.eqns:
        operands = list(map(of, equation.invars))
        if equation.primitive.name in ("add", "add_any"):
            yield operands
        for inner in core.jaxprs_in_params(equation.params):
            if len(inner.invars) == len(operands):
                yield from _sums(inner, operands, sources)
        sources.update(dict.fromkeys(equation.outvars, frozenset().union(*operands)))
