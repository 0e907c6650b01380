"""Walks a jaxpr and builds its graph.

Calls are inlined, every branch is computed, and all but short scans stay loops.
"""

import math
import typing
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax.extend import core

from nichekit_tasks.simd import jaxprs
from nichekit_tasks.simd.graph import MOST_NODES, Graph, Loop, Node, too_large_error
from nichekit_tasks.simd.operations import Unsupported
from nichekit_tasks.simd.scalars import (
    elementwise,
    indexing,
    products,
    randomness,
    reductions,
    reshaping,
    solvers,
)
from nichekit_tasks.simd.scalars.values import Nodes, constants, kind_of, map_elements, shape_of

_FAMILIES = (elementwise, indexing, reshaping, products, randomness, reductions, solvers)
RULES = {name: rule for family in _FAMILIES for name, rule in family.RULES.items()}
# A scan is unrolled if that gives at most this many equations. Its counter is then a constant, and
# indexing by it is free.
_MOST_UNROLLED = 400


def read(jaxpr: Any) -> Graph:
    """Returns the graph of a closed jaxpr. Its inputs and outputs are the arrays' elements.

    The elements come in order, one array after another.
    """
    graph = Graph()
    for aval in jaxpr.in_avals:
        _require_small(aval)
    inputs = [
        map_elements(graph.input, np.full(shape_of(a), kind_of(a.dtype))) for a in jaxpr.in_avals
    ]
    with np.errstate(all="ignore"):
        graph.outputs = list(
            map(elementwise.with_exact_zero_sign, _flatten(_Interpreter(graph).call(jaxpr, inputs)))
        )
    return graph


class _Interpreter:
    def __init__(self, graph: Graph) -> None:
        self._graph = graph
        self._taken = graph.number(-1)  # whether the code being read would run at all
        # For each array of floats that was converted from booleans, by its id: both arrays.
        self._masks: dict[int, tuple[Nodes, Nodes]] = {}
        # These rules need the interpreter's state, and take precedence over `RULES`.
        self._stateful_rules: dict[str, Any] = {
            "scan": self._scan,
            "while": self._while,
            "cond": self._cond,
            "convert_element_type": self._convert,
            "mul": self._multiply,
            "platform_index": self._platform,
            "iota": self._iota,
            "empty": lambda e: self._constant(np.zeros(e.params["shape"], e.params["dtype"])),
        }

    def call(self, closed: Any, operands: Sequence[Nodes]) -> list[Nodes]:
        """Runs a closed jaxpr on arrays of nodes, and returns its results."""
        jaxpr = closed.jaxpr
        values = dict(zip(jaxpr.constvars, map(self._constant, closed.consts), strict=True))
        values.update(zip(jaxpr.invars, operands, strict=True))

        def fetch(atom: Any) -> Nodes:
            if type(atom) is core.Literal:
                return self._constant(np.asarray(atom.val, typing.cast(Any, atom.aval).dtype))
            return values[atom]

        for equation in jaxpr.eqns:
            results = self._run_equation(equation, [fetch(atom) for atom in equation.invars])
            for var, result in zip(equation.outvars, results, strict=True):
                values[var] = np.asarray(result, object)
        return [fetch(atom) for atom in jaxpr.outvars]

    def _run_equation(self, equation: Any, operands: list[Nodes]) -> Sequence[Any]:
        name, avals = equation.primitive.name, [var.aval for var in equation.outvars]
        for aval in avals:
            _require_small(aval)
            kind_of(aval.dtype)
        if not any(math.prod(aval.shape) for aval in avals):
            return [np.empty(shape_of(aval), object) for aval in avals]
        if rule := self._stateful_rules.get(name) or RULES.get(name):
            if name not in self._stateful_rules and not any(x.size for x in operands):
                return self._fold_with_jax(equation, operands)
            result = rule(equation, *operands)
            return result if equation.primitive.multiple_results else [result]
        if (called := jaxprs.called_by(equation)) is not None:
            return self.call(called, operands)
        return self._fold_with_jax(equation, operands)

    def _fold_with_jax(self, equation: Any, operands: list[Nodes]) -> list[Nodes]:
        """Lets JAX compute an equation that has no rule, which works only for constant operands."""
        dtypes = [atom.aval.dtype for atom in equation.invars]
        numpy_types = all(isinstance(dtype, np.dtype) for dtype in dtypes)
        if not numpy_types or any(node.op != "const" for node in _flatten(operands)):
            raise Unsupported(f"it uses the primitive '{equation.primitive.name}'")
        values = [map_elements(lambda n: n.value, x) for x in operands]
        arrays = [
            np.array(x.tolist()).astype(t).reshape(x.shape)
            for x, t in zip(values, dtypes, strict=True)
        ]
        with jax.ensure_compile_time_eval():
            return [self._constant(result) for result in jaxprs.bind(equation, arrays)]

    def _constant(self, array: Any) -> Nodes:
        array = array if hasattr(array, "dtype") else jax.numpy.asarray(array)
        _require_small(array)
        return constants(self._graph, array)

    def _convert(self, equation: Any, operand: Nodes) -> Nodes:
        result = RULES["convert_element_type"](equation, operand)
        if (equation.invars[0].aval.dtype, equation.outvars[0].aval.dtype) == (bool, np.float32):
            self._masks[id(result)] = result, operand
        return result

    def _multiply(self, equation: Any, a: Nodes, b: Nodes) -> Nodes:
        """Multiplies as XLA does: NaN times False is 0, if the mask has the product's shape."""
        for mask, other in ((b, a), (a, b)):
            if id(mask) in self._masks and mask.shape == equation.outvars[0].aval.shape:
                return map_elements(lambda m, x: m.choose(x, 0.0), self._masks[id(mask)][1], other)
        return RULES["mul"](equation, a, b)

    def _call_if(self, taken: Node, closed: Any, operands: Sequence[Nodes]) -> list[Nodes]:
        """Runs a jaxpr whose while loops are skipped where it is not `taken`.

        There they might never end.
        """
        taken_outside, self._taken = self._taken, self._taken & taken
        try:
            return self.call(closed, operands)
        finally:
            self._taken = taken_outside

    def _iota(self, equation: Any) -> Nodes:
        shape, axis = equation.params["shape"], equation.params["dimension"]
        return self._constant(np.indices(shape)[axis].astype(equation.params["dtype"]))

    def _platform(self, equation: Any) -> Nodes:
        fits = [names is None or "cpu" in names for names in equation.params["platforms"]]
        return self._constant(np.int32(fits.index(True)))

    def _cond(self, equation: Any, index: Nodes, *operands: Nodes) -> list[Nodes]:
        branch_index, branches = index.item(), equation.params["branches"]
        if branch_index.op == "const":
            return self.call(branches[np.clip(branch_index.value, 0, len(branches) - 1)], operands)
        numbers = [self._graph.number(number) for number in range(len(branches))]
        chosen = np.asarray(elementwise.select(branch_index, numbers)).item()
        results = (
            self._call_if(chosen.equals(n), branch, operands) for n, branch in enumerate(branches)
        )
        cases = zip(*results, strict=True)
        return [elementwise.select(branch_index, case) for case in cases]

    def _scan(self, equation: Any, *operands: Nodes) -> list[Nodes]:
        body, length = equation.params["jaxpr"], equation.params["length"]
        fixed, carries, scanned = jaxprs.scan_operands(equation, operands)
        direction, carry_count = -1 if equation.params["reverse"] else 1, len(carries)
        stacks = [np.empty(shape_of(var.aval), object) for var in equation.outvars[carry_count:]]
        if length < 2 or length * jaxprs.size(body) <= _MOST_UNROLLED:
            for step in range(length)[::direction]:
                results = self.call(body, [*fixed, *carries, *(x[step, ...] for x in scanned)])
                carries = results[:carry_count]
                for stack, result in zip(stacks, results[carry_count:], strict=True):
                    stack[step, ...] = result
            return [*carries, *stacks]
        graph, loop = self._graph, self._graph.open_loop(length)
        carries = self._add_carries(loop, carries)
        columns = _columns([x[::direction] for x in scanned])
        slices = _unflatten([graph.slice(loop, c) for c in columns], [x[0, ...] for x in scanned])
        results = self.call(body, [*fixed, *carries, *slices])
        loop.nexts, loop.records = _flatten(results[:carry_count]), _flatten(results[carry_count:])
        loop_node = graph.close_loop(loop)
        for step in range(length):
            row = [graph.record(loop_node, index, step) for index in range(len(loop.records))]
            for stack, result in zip(stacks, _unflatten(row, results[carry_count:]), strict=True):
                stack[::direction][step, ...] = result
        return [
            *_unflatten([graph.result(loop_node, i) for i in range(len(loop.nexts))], carries),
            *stacks,
        ]

    def _while(self, equation: Any, *operands: Nodes) -> list[Nodes]:
        test, body = equation.params["cond_jaxpr"], equation.params["body_jaxpr"]
        for_test, for_body, starts = jaxprs.while_operands(equation, operands)
        runs_at_all = self.call(test, [*for_test, *starts])[0].item() & self._taken
        loop = self._graph.open_loop(None)
        carries = self._add_carries(loop, [np.array(runs_at_all, object), *starts])[1:]
        nexts = self._call_if(
            runs_at_all, body, [*for_body, *carries]
        )  # an inner loop may be moved out
        loop.nexts = _flatten([*self._call_if(runs_at_all, test, [*for_test, *nexts]), *nexts])
        loop_node = self._graph.close_loop(loop)
        return _unflatten(
            [self._graph.result(loop_node, i) for i in range(1, len(loop.nexts))], starts
        )

    def _add_carries(self, loop: Loop, starts: Sequence[Nodes]) -> list[Nodes]:
        return _unflatten([self._graph.carry(loop, start) for start in _flatten(starts)], starts)


def _flatten(arrays: Sequence[Nodes]) -> list[Node]:
    return [node for array in arrays for node in array.flat]


def _columns(arrays: Sequence[Nodes]) -> list[list[Node]]:
    """Returns, for each element of the scanned arrays, its nodes along the first axis."""
    return [list(column) for x in arrays for column in x.reshape(len(x), x[0, ...].size).T]


def _unflatten(nodes: Sequence[Node], like: Sequence[Nodes]) -> list[Nodes]:
    """Cuts a flat list of nodes into arrays with the shapes of those in `like`."""
    parts = np.split(np.array(nodes, object), np.cumsum([x.size for x in like], dtype=int))
    return [part.reshape(x.shape) for part, x in zip(parts, like, strict=False)]


def _require_small(array: Any) -> None:
    if math.prod(array.shape) > MOST_NODES // 2:
        raise too_large_error()
