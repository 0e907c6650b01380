"""Guesses whether XLA would be clearly faster than the engine, by counting the work of each.

A clock would be more exact. But the two round differently, so the choice has to be the same in
every process and for every batch, or a run would not resume exactly. Times are in nanoseconds of
one core for one individual in a batch of 256, and were fitted to `benchmarks/engine.py`.
"""

import math
from collections import defaultdict
from typing import Any

from jax.extend import core

from nichekit_tasks.simd import approximations
from nichekit_tasks.simd.graph import Graph, all_constant, dependencies, reachable
from nichekit_tasks.simd.operations import LIBRARY

XLA_IS_FASTER = "XLA is faster for a function like this"
_LEAST_SPEEDUP = 1.5  # XLA is chosen only if it looks this many times as fast
_NEGLIGIBLE_TIME = 1000.0  # and only if the engine would take longer than this
_WHILE_ITERATIONS = 200  # the guess for any while loop

# The engine's times: to move a word in or out, to compute a node, and for special kinds of node.
_PER_WORD, _PER_NODE = 2.0, 0.012
_TIME_BY_OP = {"pick": 1.0, "slice": 0.04} | dict.fromkeys(
    ("const", "input", "table", "record"), 0.0
)
_TIME_BY_OP |= dict.fromkeys(approximations.FUNCTIONS, 0.3) | dict.fromkeys(LIBRARY, 10.0)

# XLA's times.
_PER_EQUATION, _PER_ELEMENT, _PER_INDEXED, _PER_COMPARISON = 0.1, 0.1, 1.0, 10.0
_PER_PRODUCT, _PER_SHARED_PRODUCT = 0.06, 0.015


def xla_is_faster(closed: Any, graph: Graph) -> bool:
    ours = engine_time(graph)
    return ours > _NEGLIGIBLE_TIME and ours > _LEAST_SPEEDUP * xla_time(closed.jaxpr)


def engine_time(graph: Graph) -> float:
    """Estimates the engine's time for one individual.

    The engine moves each word of the arguments and results singly, and visits every element of an
    array that it updates.
    """
    work: dict[int, float] = defaultdict(float)
    loops = []
    for node in reachable(graph.outputs):
        if not (node.op == "slice" and all_constant(dependencies(node))):
            work[node.scope] += _TIME_BY_OP.get(node.op, _PER_NODE)
        if node.op == "loop":
            loops.append(node)
    for node in sorted(loops, key=lambda node: node.number):  # the inner ones first
        work[node.scope] += work[node.value.scope] * (node.value.length or _WHILE_ITERATIONS)
    return work[0] + _PER_WORD * (len(graph.inputs) + len(graph.outputs))


def xla_time(jaxpr: Any) -> float:
    """Estimates XLA's time for one individual."""
    return sum(map(_equation_time, jaxpr.eqns))


def _equation_time(equation: Any) -> float:
    name, params = equation.primitive.name, equation.params
    output_sizes, input_sizes = (
        [math.prod(atom.aval.shape) for atom in atoms]
        for atoms in (equation.outvars, equation.invars)
    )
    if inner := list(core.jaxprs_in_params(params)):
        body_time = sum(map(xla_time, inner))
        if name == "while":
            return _WHILE_ITERATIONS * (body_time + _PER_ELEMENT * sum(output_sizes))
        if not name.startswith("scatter"):
            return body_time * params.get("length", 1)
    if name.startswith("scatter") or name == "dynamic_update_slice":
        return _PER_EQUATION + _PER_INDEXED * input_sizes[2 if name.startswith("scatter") else 1]
    if name in ("gather", "dynamic_slice"):
        return _PER_EQUATION + _PER_INDEXED * output_sizes[0]
    if name == "sort":
        return (
            _PER_COMPARISON
            * output_sizes[0]
            * math.log2(2 + equation.invars[0].aval.shape[params["dimension"]])
        )
    if name == "dot_general":
        summed = params["dimension_numbers"][0][0]
        products = output_sizes[0] * math.prod(
            equation.invars[0].aval.shape[axis] for axis in summed
        )
        reused = products > 4 * max(input_sizes)
        return _PER_EQUATION + products * (_PER_SHARED_PRODUCT if reused else _PER_PRODUCT)
    return _PER_EQUATION + _PER_ELEMENT * max([0, *output_sizes, *input_sizes])
