"""Guesses whether XLA would be clearly faster, by counting what each has to do.

A clock would be more exact. But the two round differently, so the choice has to be the same in
every process and for every batch, or a run would not resume exactly. Times are in nanoseconds of
one core for one individual in a batch of 256, and were fitted to `benchmarks/engine.py`.
"""

import math
from collections import defaultdict
from typing import Any

from jax.extend import core

from nichekit_tasks.simd import approximations
from nichekit_tasks.simd.graph import Graph, is_fixed, needs, reachable
from nichekit_tasks.simd.operations import LIBRARY

XLA_IS_FASTER = "XLA is faster for a function like this"
_CLEARLY, _NOTICEABLE, _WHILE_ITERATIONS = 1.5, 1000.0, 200
_A_WORD, _A_NODE = 2.0, 0.012
_SPECIAL = {"pick": 1.0, "slice": 0.04} | dict.fromkeys(("const", "input", "table", "record"), 0.0)
_SPECIAL |= dict.fromkeys(approximations.FUNCTIONS, 0.3) | dict.fromkeys(LIBRARY, 10.0)
_AN_EQUATION, _AN_ELEMENT, _AN_INDEXED, _A_COMPARISON = 0.1, 0.1, 1.0, 10.0
_A_PRODUCT, _A_SHARED_PRODUCT = 0.06, 0.015


def xla_is_faster(closed: Any, graph: Graph) -> bool:
    ours = on_the_engine(graph)
    return ours > _NOTICEABLE and ours > _CLEARLY * in_xla(closed.jaxpr)


def on_the_engine(graph: Graph) -> float:
    """It moves every argument and result by itself, and visits every element of what it updates."""
    work: dict[int, float] = defaultdict(float)
    loops = []
    for node in reachable(graph.outputs):
        if not (node.op == "slice" and is_fixed(needs(node))):
            work[node.scope] += _SPECIAL.get(node.op, _A_NODE)
        loops += [node] * (node.op == "loop")
    for node in sorted(loops, key=lambda node: node.number):  # the inner ones first
        work[node.scope] += work[node.value.scope] * (node.value.length or _WHILE_ITERATIONS)
    return work[0] + _A_WORD * (len(graph.inputs) + len(graph.outputs))


def in_xla(jaxpr: Any) -> float:
    return sum(map(_equation, jaxpr.eqns))


def _equation(equation: Any) -> float:
    name, given = equation.primitive.name, equation.params
    made, taken = (
        [math.prod(atom.aval.shape) for atom in atoms]
        for atoms in (equation.outvars, equation.invars)
    )
    if inner := list(core.jaxprs_in_params(given)):
        once = sum(map(in_xla, inner))
        if name == "while":
            return _WHILE_ITERATIONS * (once + _AN_ELEMENT * sum(made))
        if not name.startswith("scatter"):
            return once * given.get("length", 1)
    if name.startswith("scatter") or name == "dynamic_update_slice":
        return _AN_EQUATION + _AN_INDEXED * taken[2 if name.startswith("scatter") else 1]
    if name in ("gather", "dynamic_slice"):
        return _AN_EQUATION + _AN_INDEXED * made[0]
    if name == "sort":
        return (
            _A_COMPARISON
            * made[0]
            * math.log2(2 + equation.invars[0].aval.shape[given["dimension"]])
        )
    if name == "dot_general":
        summed = given["dimension_numbers"][0][0]
        products = made[0] * math.prod(equation.invars[0].aval.shape[axis] for axis in summed)
        reused = products > 4 * max(taken)
        return _AN_EQUATION + products * (_A_SHARED_PRODUCT if reused else _A_PRODUCT)
    return _AN_EQUATION + _AN_ELEMENT * max([0, *made, *taken])
