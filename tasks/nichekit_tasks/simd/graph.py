"""Represents a function of one individual as a graph of scalar operations.

Equal operations on equal arguments share one node. A node has no position in a program. It belongs
to the innermost loop whose parameters it depends on, so whatever a loop does not change is outside
that loop from the start.
"""

import ctypes
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from nichekit_tasks.simd import identities
from nichekit_tasks.simd.operations import COMMUTATIVE, FLOAT, INT, OPERATIONS, Unsupported

MOST_NODES = 600_000
_MOST_ATTEMPTS = 3_000_000
_SMALLEST_NORMAL = 2.0**-126
_ON_BITS = ("bits", "unbits", "fneg", "fabs")


class Node:
    """One scalar. Python's operators build more nodes, and take integers as signed.

    `op` is a key of `OPERATIONS`, or "select", or one of these, with its `value`:

    - "const": the number.
    - "input": its position among the function's inputs.
    - "carry": `(loop, i)`, the loop's carry i at the start of an iteration.
    - "slice": `(loop, i)`, the iteration's element of `loop.columns[i]`.
    - "loop": the `Loop`. It has no number of its own.
    - "result": i, the last value of carry i of the loop that is its argument.
    - "record": `(i, t)`, the value of that loop's `records[i]` in iteration t.
    - "table": None. Its arguments, side by side in memory. It has no number of its own.
    - "pick": None. The entry of a table at an index, which must lie within it.
    """

    __slots__ = ("args", "graph", "kind", "loops", "number", "op", "value")

    def __init__(
        self, graph: "Graph", op: str, kind: str, args: tuple["Node", ...], value: Any, loops: int
    ) -> None:
        self.graph, self.op, self.kind, self.args, self.value = graph, op, kind, args, value
        self.loops = loops  # a bit for each loop that it varies with
        self.number = len(graph.nodes)
        graph.nodes.append(self)
        if self.number > MOST_NODES:
            raise too_large_error()

    @property
    def scope(self) -> int:
        """The number of the loop that it belongs to, or 0 outside all loops."""
        return self.loops.bit_length()

    def is_constant(self, number: float) -> bool:
        """Returns whether this node is the constant `number`."""
        return self.op == "const" and self.value == number

    def apply(self, op: str, *others: Any) -> "Node":
        """Returns the node for `op` of this node and the `others`, which may be Python numbers."""
        return self.graph.make(op, self, *map(self._as_node, others))

    def choose(self, yes: Any, no: Any) -> "Node":
        """Selects `yes` where this mask is set, else `no`. A Python float or int keeps its kind."""
        options = (x if isinstance(x, Node) else self.graph.number(x) for x in (yes, no))
        return self.graph.make("select", self, *options)

    def equals(self, other: Any) -> "Node":
        return self._arithmetic("eq", self, other)

    def __add__(self, other: Any) -> "Node":
        return self._arithmetic("add", self, other)

    def __sub__(self, other: Any) -> "Node":
        return self._arithmetic("sub", self, other)

    def __rsub__(self, other: Any) -> "Node":
        return self._arithmetic("sub", other, self)

    def __mul__(self, other: Any) -> "Node":
        return self._arithmetic("mul", self, other)

    def __truediv__(self, other: Any) -> "Node":
        return self.apply("fdiv", other)

    def __rtruediv__(self, other: Any) -> "Node":
        return self._as_node(other) / self

    def __neg__(self) -> "Node":
        return self.apply("fneg") if self.kind == FLOAT else 0 - self

    def __abs__(self) -> "Node":
        return self.apply("fabs") if self.kind == FLOAT else (self < 0).choose(-self, self)

    def __lt__(self, other: Any) -> "Node":
        return self.apply("flt" if self.kind == FLOAT else "slt", other)

    def __le__(self, other: Any) -> "Node":
        return self.apply("fle", other) if self.kind == FLOAT else ~(self > other)

    def __gt__(self, other: Any) -> "Node":
        return self._as_node(other) < self

    def __ge__(self, other: Any) -> "Node":
        return self._as_node(other) <= self

    def __and__(self, other: Any) -> "Node":
        return self.apply("and", other)

    def __or__(self, other: Any) -> "Node":
        return self.apply("or", other)

    def __xor__(self, other: Any) -> "Node":
        return self.apply("xor", other)

    def __invert__(self) -> "Node":
        return self ^ -1

    __radd__, __rmul__ = __add__, __mul__

    def _arithmetic(self, op: str, a: Any, b: Any) -> "Node":
        return self.graph.make(
            "f" + op if self.kind == FLOAT else op, self._as_node(a), self._as_node(b)
        )

    def _as_node(self, other: Any) -> "Node":
        """Turns a Python number into a constant of this node's kind. A node is left as it is."""
        return other if isinstance(other, Node) else self.graph.constant(self.kind, other)


@dataclass(eq=False)
class Loop:
    """A loop that runs `length` times, at least once, or with no length while carry 0 is set.

    `scope` is the loop's number. Each of its `carries` has its first value in `starts`, and its
    value after an iteration in `nexts`. Each of the `columns` is a scanned input, with a node for
    each iteration. The `records` are the values that are kept from every iteration.
    """

    scope: int
    length: int | None
    starts: list[Node] = field(default_factory=list)
    nexts: list[Node] = field(default_factory=list)
    carries: list[Node] = field(default_factory=list)
    columns: list[Sequence[Node]] = field(default_factory=list)
    records: list[Node] = field(default_factory=list)


class Graph:
    """Holds all the `nodes` of one function, and makes new ones."""

    def __init__(self) -> None:
        self.nodes: list[Node] = []
        self.inputs: list[Node] = []
        self.outputs: list[Node] = []
        self._node_cache: dict[Any, Node] = {}
        self._loops = self._attempts = 0
        self.from_zero: dict[Node, bool] = {}  # whether each -x was only ever written as 0 - x

    def input(self, kind: str) -> Node:
        self.inputs.append(Node(self, "input", kind, (), len(self.inputs), 0))
        return self.inputs[-1]

    def constant(self, kind: str, value: Any) -> Node:
        key: Any
        if kind == FLOAT:
            value = ctypes.c_float(value).value
            key = value.hex()
        else:
            key = value = ctypes.c_int32(int(value)).value
        if key not in self._node_cache:
            self._node_cache[key] = Node(self, "const", kind, (), value, 0)
        return self._node_cache[key]

    def number(self, value: float) -> Node:
        """Returns the constant for a Python number: a float for a float, and else an integer."""
        return self.constant(FLOAT if isinstance(value, float) else INT, value)

    def make(self, op: str, *args: Node) -> Node:
        """Returns the node for an operation: an existing one, a simpler one, or a new one."""
        self._attempts += 1
        if self._attempts > _MOST_ATTEMPTS:
            raise too_large_error()
        if op in ("table", "pick"):
            return self._table_or_pick(op, args)
        if op in COMMUTATIVE and _argument_order(args[0]) > _argument_order(args[1]):
            args = args[::-1]
        if node := self._node_cache.get(key := (op, args)):
            return node
        kind = args[1].kind if op == "select" else OPERATIONS[op].kind
        if op != "select" and all(arg.op == "const" for arg in args):
            flush = (lambda x: x) if op in _ON_BITS else _flush_denormal
            node = self.constant(kind, OPERATIONS[op].fold(*(flush(arg.value) for arg in args)))
            node = self.constant(kind, flush(node.value))
        elif not (node := identities.simpler_node(op, args)):
            node = Node(self, op, kind, args, None, _loops_of(args))
        self._node_cache[key] = node
        return node

    def open_loop(self, length: int | None) -> Loop:
        self._loops += 1
        return Loop(self._loops, length)

    def carry(self, loop: Loop, start: Node) -> Node:
        """Adds a carry to the loop, and returns its value at the start of an iteration."""
        loop.carries.append(self._parameter("carry", start.kind, loop, len(loop.starts)))
        loop.starts.append(start)
        return loop.carries[-1]

    def slice(self, loop: Loop, column: Sequence[Node]) -> Node:
        """Scans `column` in the loop, and returns the node for the present iteration's element."""
        if all(node is column[0] for node in column):
            return column[0]
        loop.columns.append(column)
        return self._parameter("slice", column[0].kind, loop, len(loop.columns) - 1)

    def close_loop(self, loop: Loop) -> Node:
        """Returns the node for the whole loop. Call it once `nexts` and `records` are set."""
        parts = (loop.starts, loop.nexts, loop.records, *loop.columns)
        loops = _loops_of([node for part in parts for node in part]) & ~(1 << loop.scope - 1)
        return Node(self, "loop", "", (), loop, loops)

    def result(self, loop_node: Node, carry: int) -> Node:
        """Returns the last value of a carry. `loop_node` comes from `close_loop`."""
        return Node(
            self, "result", loop_node.value.starts[carry].kind, (loop_node,), carry, loop_node.loops
        )

    def record(self, loop_node: Node, index: int, iteration: int) -> Node:
        """Returns the value that the loop's `records[index]` had in one iteration."""
        kind = loop_node.value.records[index].kind
        return Node(self, "record", kind, (loop_node,), (index, iteration), loop_node.loops)

    def _table_or_pick(self, op: str, args: tuple[Node, ...]) -> Node:
        if op == "pick" and args[1].op == "const":
            return args[0].args[args[1].value]
        if (op, args) not in self._node_cache:
            kind = args[0].args[0].kind if op == "pick" else ""
            self._node_cache[op, args] = Node(self, op, kind, args, None, _loops_of(args))
        return self._node_cache[op, args]

    def _parameter(self, op: str, kind: str, loop: Loop, index: int) -> Node:
        return Node(self, op, kind, (), (loop, index), 1 << loop.scope - 1)


def dependencies(node: Node) -> Sequence[Node]:
    """Returns the nodes that this node's value depends on directly, through loops too."""
    match node.op:
        case "carry":
            loop, index = node.value
            return loop.starts[index], loop.nexts[index]
        case "slice":
            return node.value[0].columns[node.value[1]]
        case "record":
            return node.args[0], node.args[0].value.records[node.value[0]]
        case "result":
            loop = node.args[0].value
            # A loop that may not run at all needs the carry's start as well.
            return node.args[0], (loop.nexts if loop.length else loop.carries)[node.value]
        case "loop":
            return () if node.value.length else node.value.carries[:1]
    return node.args


def all_constant(entries: Sequence[Node]) -> bool:
    return all(node.op == "const" for node in entries)


def reachable(roots: Sequence[Node]) -> set[Node]:
    """Returns the roots and every node that they depend on."""
    reached, stack = set(roots), list(roots)
    while stack:
        for node in dependencies(stack.pop()):
            if node not in reached:
                reached.add(node)
                stack.append(node)
    return reached


def too_large_error() -> Unsupported:
    return Unsupported("it is too large to gain from being compiled scalar by scalar")


def _flush_denormal(value: float) -> float:
    """Returns zero for a denormal, as XLA's arithmetic does on a CPU."""
    if abs(value) < _SMALLEST_NORMAL:
        return value * 0  # keeps the sign of a float, and the type of an integer
    return value


def _argument_order(node: Node) -> float:
    return float("inf") if node.op == "const" else node.number  # constants come last


def _loops_of(nodes: Sequence[Node]) -> int:
    loops = 0
    for node in nodes:
        loops |= node.loops
    return loops
