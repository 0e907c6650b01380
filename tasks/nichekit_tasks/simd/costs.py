"""Guesses whether XLA would be faster than the engine, by counting the work of each.

A clock would be more exact. But the two round differently, so the choice has to be the same in
every process, or a run would not resume exactly. Times are in nanoseconds for
one individual in a batch of 256, on two cores. `python -m benchmarks.fit_costs` fits them.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Mapping
from typing import Any

from jax.extend import core

from nichekit_tasks.simd import approximations
from nichekit_tasks.simd.graph import Graph, all_constant, dependencies, reachable
from nichekit_tasks.simd.operations import LIBRARY

Work = Counter[str]  # how much there is of each kind

BATCH = 256
XLA_IS_FASTER = "XLA is faster for a function like this"
# How many times as fast the engine must look, if while loops take so many turns.
LEAST_SPEEDUPS = {200: 1.5, 20: 1.0}
# Episodes are long, and XLA pays more than is counted here to drop those that have ended.
LEAST_SPEEDUPS_OF_EPISODES = {200: 0.67}

ENGINE_TIMES = {
    "call": 2200.0,
    "word": 2.5,  # of the arguments and the results
    "node": 0.0098,
    "function": 0.28,  # one of our approximations
    "library": 10.0,  # a call of the C library
    "power": 4.2,
    "pick": 1.2,  # a read at a computed index
}
XLA_TIMES = {
    "call": 280.0,
    "element": 0.029,
    "function": 0.2,  # one that XLA computes with vector instructions
    "library": 7.0,
    "random": 14.0,
    "read": 1.5,  # the least that was seen. The fit gives more, since XLA repeats some reads
    "write": 2.3,
    "reduced": 0.45,
    "comparison": 14.0,  # within a sort
    "matrix": 15.0,  # a matrix product, beside each `product` of two numbers in it
    "product": 0.06,  # with weights of its own, as a policy has. The fit is of shared ones
    "while_turn": 7.1,
    "carried": 0.13,
}

_KIND_OF_NODE = {"pick": "pick"} | dict.fromkeys(LIBRARY, "library")
_KIND_OF_NODE |= dict.fromkeys(approximations.FUNCTIONS, "function") | {"powf": "power"}
_FREE_NODES = ("const", "input", "table", "record")
_KIND_OF_PRIMITIVE = {
    **dict.fromkeys(("sin", "cos", "tan", "atan2", "pow"), "library"),
    **dict.fromkeys(("exp", "log", "tanh", "logistic", "erf", "rem", "sqrt"), "function"),
    **dict.fromkeys(("gather", "dynamic_slice"), "read"),
    **dict.fromkeys(("random_bits", "random_split", "random_fold_in"), "random"),
}


def xla_is_faster(
    closed: Any, graph: Graph, least_speedups: Mapping[int, float], batch: int
) -> bool:
    return any(
        time_of(xla_work(closed.jaxpr, turns), XLA_TIMES, batch)
        < speedup * time_of(engine_work(graph, turns), ENGINE_TIMES, batch)
        for turns, speedup in least_speedups.items()
    )


def time_of(work: Work, times: Mapping[str, float], batch: int) -> float:
    return times["call"] * BATCH / batch + sum(times[kind] * count for kind, count in work.items())


def engine_work(graph: Graph, while_turns: int) -> Work:
    """Counts the engine's work for one individual.

    The engine moves each word of the arguments and results singly, and visits every element of an
    array that it updates.
    """
    by_scope, loops = defaultdict[int, Work](Counter), []
    for node in reachable(graph.outputs):
        is_fixed_slice = node.op == "slice" and all_constant(dependencies(node))
        if not (node.op in _FREE_NODES or is_fixed_slice):
            by_scope[node.scope][_KIND_OF_NODE.get(node.op, "node")] += 1
        if node.op == "loop":
            loops.append(node)
    for node in sorted(loops, key=lambda node: node.number):  # the inner ones first
        by_scope[node.scope] += _times(by_scope[node.value.scope], node.value.length or while_turns)
    return by_scope[0] + Counter(word=len(graph.inputs) + len(graph.outputs))


def xla_work(jaxpr: Any, while_turns: int) -> Work:
    """Counts XLA's work for one individual."""
    work = Counter[str]()
    for equation in jaxpr.eqns:
        work.update(_equation_work(equation, while_turns))
    return work


def _equation_work(equation: Any, while_turns: int) -> Work:
    name, params = equation.primitive.name, equation.params
    outputs, inputs = (
        [math.prod(atom.aval.shape) for atom in atoms]
        for atoms in (equation.outvars, equation.invars)
    )
    if name.startswith("scatter") or name == "dynamic_update_slice":
        return Counter(write=inputs[2 if name.startswith("scatter") else 1])
    if inner := list(core.jaxprs_in_params(params)):
        body = sum((xla_work(jaxpr, while_turns) for jaxpr in inner), Counter[str]())
        if name == "while":  # under `vmap`, each turn copies all that the loop carries
            return _times(body + Counter(carried=sum(outputs), while_turn=1), while_turns)
        return _times(body, params.get("length", 1))
    if name == "sort":
        length = equation.invars[0].aval.shape[params["dimension"]]
        return Counter(comparison=outputs[0] * (2 + length).bit_length())
    if name == "dot_general":
        shape, summed = equation.invars[0].aval.shape, params["dimension_numbers"][0][0]
        products = outputs[0] * math.prod(shape[axis] for axis in summed)
        return Counter(product=products, matrix=1)
    if name.startswith(("reduce_", "arg")):
        return Counter(reduced=inputs[0])
    if name in _KIND_OF_PRIMITIVE:
        return Counter({_KIND_OF_PRIMITIVE[name]: outputs[0]})
    return Counter(element=max(outputs, default=0))


def _times(work: Work, count: int) -> Work:
    return Counter({kind: count * amount for kind, amount in work.items()})
