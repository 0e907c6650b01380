"""A function of one individual, as a graph of scalars in which equal nodes are one node.

A node has no place in a program. It belongs to the innermost loop whose parameters it depends
on, so whatever a loop does not change is outside it from the start.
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
            raise too_large()

    @property
    def scope(self) -> int:
        """The number of the loop that it belongs to, or 0 outside all loops."""
        return self.loops.bit_length()

    def holds(self, number: float) -> bool:
        return self.op == "const" and self.value == number

    def apply(self, op: str, *others: Any) -> "Node":
        return self.graph.make(op, self, *map(self._like, others))

    def choose(self, yes: Any, no: Any) -> "Node":
        """`yes` where this mask is set, else `no`. A Python float or int keeps its kind."""
        both = (x if isinstance(x, Node) else self.graph.number(x) for x in (yes, no))
        return self.graph.make("select", self, *both)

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
        return self._like(other) / self

    def __neg__(self) -> "Node":
        return self.apply("fneg") if self.kind == FLOAT else 0 - self

    def __abs__(self) -> "Node":
        return self.apply("fabs") if self.kind == FLOAT else (self < 0).choose(-self, self)

    def __lt__(self, other: Any) -> "Node":
        return self.apply("flt" if self.kind == FLOAT else "slt", other)

    def __le__(self, other: Any) -> "Node":
        return self.apply("fle", other) if self.kind == FLOAT else ~(self > other)

    def __gt__(self, other: Any) -> "Node":
        return self._like(other) < self

    def __ge__(self, other: Any) -> "Node":
        return self._like(other) <= self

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
        return self.graph.make("f" + op if self.kind == FLOAT else op, self._like(a), self._like(b))

    def _like(self, other: Any) -> "Node":
        return other if isinstance(other, Node) else self.graph.constant(self.kind, other)


@dataclass(eq=False)
class Loop:
    """Runs `length` times, at least once; or, with no length, while carry 0 is set."""

    scope: int
    length: int | None
    starts: list[Node] = field(default_factory=list)  # of each carry
    nexts: list[Node] = field(default_factory=list)
    carries: list[Node] = field(default_factory=list)
    columns: list[Sequence[Node]] = field(default_factory=list)
    records: list[Node] = field(default_factory=list)


class Graph:
    def __init__(self) -> None:
        self.nodes: list[Node] = []
        self.inputs: list[Node] = []
        self.outputs: list[Node] = []
        self._known: dict[Any, Node] = {}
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
        if key not in self._known:
            self._known[key] = Node(self, "const", kind, (), value, 0)
        return self._known[key]

    def number(self, value: float) -> Node:
        return self.constant(FLOAT if isinstance(value, float) else INT, value)

    def make(self, op: str, *args: Node) -> Node:
        """The node for an operation, which may be a simpler or an older one."""
        self._attempts += 1
        if self._attempts > _MOST_ATTEMPTS:
            raise too_large()
        if op in ("table", "pick"):
            return self._in_memory(op, args)
        if op in COMMUTATIVE and _rank(args[0]) > _rank(args[1]):
            args = args[::-1]
        if found := self._known.get(key := (op, args)):
            return found
        kind = args[1].kind if op == "select" else OPERATIONS[op].kind
        if op != "select" and all(arg.op == "const" for arg in args):
            flushed = (lambda x: x) if op in _ON_BITS else _flushed
            found = self.constant(kind, OPERATIONS[op].fold(*(flushed(arg.value) for arg in args)))
            found = self.constant(kind, flushed(found.value))
        elif not (found := identities.simpler(op, args)):
            found = Node(self, op, kind, args, None, _loops_of(args))
        self._known[key] = found
        return found

    def open_loop(self, length: int | None) -> Loop:
        self._loops += 1
        return Loop(self._loops, length)

    def carry(self, loop: Loop, start: Node) -> Node:
        loop.carries.append(self._parameter("carry", start.kind, loop, len(loop.starts)))
        loop.starts.append(start)
        return loop.carries[-1]

    def slice(self, loop: Loop, column: Sequence[Node]) -> Node:
        if all(node is column[0] for node in column):
            return column[0]
        loop.columns.append(column)
        return self._parameter("slice", column[0].kind, loop, len(loop.columns) - 1)

    def close_loop(self, loop: Loop) -> Node:
        """To be called once the loop has its `nexts` and `records`."""
        parts = (loop.starts, loop.nexts, loop.records, *loop.columns)
        loops = _loops_of([node for part in parts for node in part]) & ~(1 << loop.scope - 1)
        return Node(self, "loop", "", (), loop, loops)

    def result(self, closed: Node, carry: int) -> Node:
        return Node(self, "result", closed.value.starts[carry].kind, (closed,), carry, closed.loops)

    def record(self, closed: Node, index: int, iteration: int) -> Node:
        kind = closed.value.records[index].kind
        return Node(self, "record", kind, (closed,), (index, iteration), closed.loops)

    def _in_memory(self, op: str, args: tuple[Node, ...]) -> Node:
        if op == "pick" and args[1].op == "const":
            return args[0].args[args[1].value]
        if (op, args) not in self._known:
            kind = args[0].args[0].kind if op == "pick" else ""
            self._known[op, args] = Node(self, op, kind, args, None, _loops_of(args))
        return self._known[op, args]

    def _parameter(self, op: str, kind: str, loop: Loop, index: int) -> Node:
        return Node(self, op, kind, (), (loop, index), 1 << loop.scope - 1)


def needs(node: Node) -> Sequence[Node]:
    """What the node's value depends on, through loops too."""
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


def is_fixed(entries: Sequence[Node]) -> bool:
    return all(node.op == "const" for node in entries)


def reachable(roots: Sequence[Node]) -> set[Node]:
    found, waiting = set(roots), list(roots)
    while waiting:
        for node in needs(waiting.pop()):
            if node not in found:
                found.add(node)
                waiting.append(node)
    return found


def too_large() -> Unsupported:
    return Unsupported("it is too large to gain from being compiled scalar by scalar")


def _flushed(value: float) -> float:
    """As on XLA's CPU, arithmetic takes a denormal for zero."""
    return value * (not abs(value) < _SMALLEST_NORMAL)


def _rank(node: Node) -> float:
    return float("inf") if node.op == "const" else node.number  # constants come last


def _loops_of(nodes: Sequence[Node]) -> int:
    loops = 0
    for node in nodes:
        loops |= node.loops
    return loops
