"""Builds a graph anew, without what no output needs or no iteration changes.

Most of a robot's matrices are constant and sparse, so dropping x * 0 and 0 / x is much of the
gain. That is wrong if x is not finite, or is a zero divisor. The *bold* graph drops them all the
same, and lists *suspects*. An individual whose suspects are not all finite is computed again by
the *careful* graph.
"""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from nichekit_tasks.simd import approximations
from nichekit_tasks.simd.graph import Graph, Loop, Node, reachable


def simplify(graph: Graph, bold: bool) -> tuple[Graph, list[Node]]:
    """The new graph, and its suspects."""
    copier = _Copier(graph, bold)
    with np.errstate(all="ignore"):
        copier.new.outputs = [copier.copy(node) for node in graph.outputs]
    return copier.new, [node for node in copier.suspects.values() if node]


class _Copier:
    def __init__(self, old: Graph, bold: bool) -> None:
        self.new, self._bold = Graph(), bold
        self.suspects: dict[Node, Node | None] = {}  # by old node, as a loop is copied many times
        self._live = reachable(old.outputs)
        self._copies: dict[int, dict[Node, Node]] = defaultdict(dict)  # by the old node's scope
        self._copies[0] = {node: self.new.input(node.kind) for node in old.inputs}
        self._parts: dict[tuple[int, str], list[Node]] = defaultdict(list)
        for node in old.nodes:
            if node in self._live and node.op in ("slice", "result", "record"):
                loop = node.value[0] if node.op == "slice" else node.args[0].value
                self._parts[loop.scope, node.op].append(node)
        self._classes: dict[Node, int] = {}

    def copy(self, root: Node) -> Node:
        waiting = [root]
        while waiting:
            node = waiting[-1]
            copies = self._copies[node.scope]
            if node in copies:
                waiting.pop()
            elif missing := [a for a in self._first(node) if a not in self._copies[a.scope]]:
                waiting += missing[::-1]
            elif node.op == "loop":
                copies.update(self._loop(node))
            else:
                copies[node] = self._operation(node, [self._copies[a.scope][a] for a in node.args])
        return self._copies[root.scope][root]

    def _first(self, node: Node) -> Sequence[Node]:
        if node.op != "loop":
            return node.args
        return [node.value.starts[c.value[1]] for c in node.value.carries if c in self._live]

    def _operation(self, old: Node, args: list[Node]) -> Node:
        if old.op == "const":
            return self.new.constant(old.kind, old.value)
        varying = [arg for arg in args if arg.op != "const"]
        self.suspects[old] = None
        if old.op in approximations.FUNCTIONS and varying:
            periodic = old.op in ("sin", "cos")
            if periodic and not self._bold:
                return self.new.make(old.op + "f", *args)
            value = approximations.FUNCTIONS[old.op](*args)
            self.suspects[old] = value if periodic else None
            return value
        if self._bold and old.op == "fmul" and varying and any(arg.holds(0) for arg in args):
            self.suspects[old] = varying[0]
            return self.new.number(0.0)
        if self._bold and old.op == "fdiv" and varying and args[0].holds(0):
            if (quotient := args[0] / args[1]).op in ("const", "select"):
                return quotient  # which is free, and as a constant could not be watched
            self.suspects[old] = quotient
            return args[0]
        return self.new.make(old.op, *args)

    def _loop(self, closed: Node) -> dict[Node, Node]:
        """Supposes that no carry changes, and that those which start equal stay equal.

        Each copy of the body refutes some of that, until one refutes nothing. So a robot that
        moves in a plane is simulated in that plane.
        """
        old: Loop = closed.value
        carries = [carry for carry in old.carries if carry in self._live]
        starts = {carry: self.copy(old.starts[carry.value[1]]) for carry in carries}
        if old.length is None:
            self._classes[carries[0]] = -1  # the condition remains a carry, and the first
        while True:
            loop = self.new.open_loop(old.length)
            shared: dict[tuple[Node, int], Node] = {}
            now = dict(starts)
            for carry in (carry for carry in carries if carry in self._classes):
                if (key := (starts[carry], self._classes[carry])) not in shared:
                    shared[key] = self.new.carry(loop, starts[carry])
                now[carry] = shared[key]
            for node in self._parts[old.scope, "slice"]:
                now[node] = self.new.slice(loop, [self.copy(x) for x in old.columns[node.value[1]]])
            self._copies[old.scope] = dict(now)
            nexts = {carry: self.copy(old.nexts[carry.value[1]]) for carry in carries}
            if not self._refuted(now, nexts):
                break
        by_carry = {now[carry]: nexts[carry] for carry in carries}
        loop.nexts = [by_carry[carry] for carry in loop.carries]
        return self._close(closed, loop, now)

    def _refuted(self, now: dict[Node, Node], nexts: dict[Node, Node]) -> bool:
        first: dict[tuple[Node, Node], int] = {}
        seen: dict[Node, Node] = {}
        refuted = False
        for carry, after in nexts.items():
            if carry in self._classes:
                refuted |= seen.setdefault(now[carry], after) is not after
            elif after is now[carry]:
                continue
            else:
                refuted = True
            if self._classes.get(carry) != -1:
                self._classes[carry] = first.setdefault((now[carry], after), carry.number)
        return refuted

    def _close(self, closed: Node, loop: Loop, now: dict[Node, Node]) -> dict[Node, Node]:
        """The copies of the loop's results and records."""
        old: Loop = closed.value
        copies, places = {}, {}
        for node in self._parts[old.scope, "result"]:
            if (carry := old.carries[node.value]) in self._classes:
                places[node] = now[carry].value[1]
            elif carry in now:
                copies[node] = now[carry]
            elif (last := self.copy(old.nexts[node.value])).scope != loop.scope:
                copies[node] = last
            else:  # the body never reads it, so nothing needs its start
                places[node] = self.new.carry(loop, self.new.constant(node.kind, 0)).value[1]
                loop.nexts.append(last)
        records = self._parts[old.scope, "record"]
        kept = {index: i for i, index in enumerate(dict.fromkeys(r.value[0] for r in records))}
        loop.records = [self.copy(old.records[index]) for index in kept]
        new = copies[closed] = self.new.close_loop(loop)
        results = {place: self.new.result(new, place) for place in dict.fromkeys(places.values())}
        copies |= {node: results[place] for node, place in places.items()}
        return copies | {r: self.new.record(new, kept[r.value[0]], r.value[1]) for r in records}
