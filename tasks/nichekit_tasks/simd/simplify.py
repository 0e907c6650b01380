"""Copies a graph, leaving out what no output needs and the carries that no iteration changes.

Most of a robot's matrices are constant and sparse, so dropping x * 0 and 0 / x is much of the gain.
That is wrong if x is not finite, or is a zero divisor. The *optimistic* graph drops them all the
same, and lists the nodes that it has assumed to be finite. It also assumes that the quick forms
of `sin`, `cos` and `fmod` are finite, which fails for huge arguments. An individual for whom an
assumption fails is computed again by the graph that is not optimistic, and assumes nothing.
"""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from nichekit_tasks.simd import approximations
from nichekit_tasks.simd.graph import Graph, Loop, Node, reachable


def simplify(graph: Graph, optimistic: bool) -> tuple[Graph, list[Node]]:
    """Returns the new graph, and those of its nodes that it assumes to be finite."""
    copier = _Copier(graph, optimistic)
    with np.errstate(all="ignore"):
        copier.new.outputs = [copier.copy(node) for node in graph.outputs]
    return copier.new, [node for node in copier.assumed_finite.values() if node]


class _Copier:
    """Copies the nodes of an old graph into the graph `new`, simplifying them on the way."""

    def __init__(self, old: Graph, optimistic: bool) -> None:
        self.new, self._optimistic = Graph(), optimistic
        # Keyed by the old node, since a loop's body is copied many times and the last copy counts.
        self.assumed_finite: dict[Node, Node | None] = {}
        self._live = reachable(old.outputs)
        self._copies: dict[int, dict[Node, Node]] = defaultdict(dict)  # by the old node's scope
        self._copies[0] = {node: self.new.input(node.kind) for node in old.inputs}
        self._loop_nodes: dict[tuple[int, str], list[Node]] = defaultdict(list)
        for node in old.nodes:
            if node in self._live and node.op in ("slice", "result", "record"):
                loop = node.value[0] if node.op == "slice" else node.args[0].value
                self._loop_nodes[loop.scope, node.op].append(node)
        # Holds the old carries that are known to change. Those that have the same group number and
        # the same start are still supposed to stay equal.
        self._carry_groups: dict[Node, int] = {}

    def copy(self, root: Node) -> Node:
        """Returns the copy of `root`, after copying whatever it needs."""
        stack = [root]
        while stack:
            node = stack[-1]
            copies = self._copies[node.scope]
            if node in copies:
                stack.pop()
            elif missing := [
                a for a in self._prerequisites(node) if a not in self._copies[a.scope]
            ]:
                stack += missing[::-1]
            elif node.op == "loop":
                copies.update(self._copy_loop(node))
            else:
                copies[node] = self._copy_operation(
                    node, [self._copies[a.scope][a] for a in node.args]
                )
        return self._copies[root.scope][root]

    def _prerequisites(self, node: Node) -> Sequence[Node]:
        """Returns the nodes that must be copied before this one."""
        if node.op != "loop":
            return node.args
        return [node.value.starts[c.value[1]] for c in node.value.carries if c in self._live]

    def _copy_operation(self, old: Node, args: list[Node]) -> Node:
        if old.op == "const":
            return self.new.constant(old.kind, old.value)
        varying = [arg for arg in args if arg.op != "const"]
        self.assumed_finite[old] = None
        if old.op in approximations.FUNCTIONS and varying:
            has_limited_range = old.op in ("sin", "cos", "fmod")
            if has_limited_range and not self._optimistic:
                return self.new.make(old.op + "f", *args)
            value = approximations.FUNCTIONS[old.op](*args)
            self.assumed_finite[old] = value if has_limited_range else None
            return value
        if (
            self._optimistic
            and old.op == "fmul"
            and varying
            and any(arg.is_constant(0) for arg in args)
        ):
            self.assumed_finite[old] = varying[0]
            return self.new.number(0.0)
        if self._optimistic and old.op == "fdiv" and varying and args[0].is_constant(0):
            if (quotient := args[0] / args[1]).op in ("const", "select"):
                return quotient  # which is free, and as a constant could not be watched
            self.assumed_finite[old] = quotient
            return args[0]
        return self.new.make(old.op, *args)

    def _copy_loop(self, loop_node: Node) -> dict[Node, Node]:
        """Copies a loop with as few carries as it can. Returns the copies that `_close_loop` does.

        It first supposes that no carry changes, and that those which start equal stay equal. Each
        copy of the body refutes some of that, until one refutes nothing. So a robot that moves in a
        plane is simulated in that plane.
        """
        old: Loop = loop_node.value
        carries = [carry for carry in old.carries if carry in self._live]
        starts = {carry: self.copy(old.starts[carry.value[1]]) for carry in carries}
        if old.length is None:
            self._carry_groups[carries[0]] = -1  # the condition remains a carry, and the first
        while True:
            loop = self.new.open_loop(old.length)
            shared: dict[tuple[Node, int], Node] = {}
            current = dict(starts)
            for carry in (carry for carry in carries if carry in self._carry_groups):
                if (key := (starts[carry], self._carry_groups[carry])) not in shared:
                    shared[key] = self.new.carry(loop, starts[carry])
                current[carry] = shared[key]
            for node in self._loop_nodes[old.scope, "slice"]:
                current[node] = self.new.slice(
                    loop, [self.copy(x) for x in old.columns[node.value[1]]]
                )
            self._copies[old.scope] = dict(current)
            nexts = {carry: self.copy(old.nexts[carry.value[1]]) for carry in carries}
            if not self._regroup_carries(current, nexts):
                break
        by_carry = {current[carry]: nexts[carry] for carry in carries}
        loop.nexts = [by_carry[carry] for carry in loop.carries]
        return self._close_loop(loop_node, loop, current)

    def _regroup_carries(self, current: dict[Node, Node], nexts: dict[Node, Node]) -> bool:
        """Updates `_carry_groups` from a copy of the body. Returns whether it refuted anything.

        `current` and `nexts` map each old carry to its new value before and after an iteration.
        """
        group_numbers: dict[tuple[Node, Node], int] = {}
        next_by_carry: dict[Node, Node] = {}
        refuted = False
        for carry, after in nexts.items():
            if carry in self._carry_groups:
                refuted |= next_by_carry.setdefault(current[carry], after) is not after
            elif after is current[carry]:
                continue
            else:
                refuted = True
            if self._carry_groups.get(carry) != -1:
                self._carry_groups[carry] = group_numbers.setdefault(
                    (current[carry], after), carry.number
                )
        return refuted

    def _close_loop(
        self, loop_node: Node, loop: Loop, current: dict[Node, Node]
    ) -> dict[Node, Node]:
        """Closes the new loop. Returns the copies of the old loop's node, results and records."""
        old: Loop = loop_node.value
        copies, carry_indices = {}, {}
        for node in self._loop_nodes[old.scope, "result"]:
            if (carry := old.carries[node.value]) in self._carry_groups:
                carry_indices[node] = current[carry].value[1]
            elif carry in current:
                copies[node] = current[carry]
            elif (last := self.copy(old.nexts[node.value])).scope != loop.scope:
                copies[node] = last
            else:  # the body never reads it, so nothing needs its start
                carry_indices[node] = self.new.carry(loop, self.new.constant(node.kind, 0)).value[1]
                loop.nexts.append(last)
        records = self._loop_nodes[old.scope, "record"]
        kept = {index: i for i, index in enumerate(dict.fromkeys(r.value[0] for r in records))}
        loop.records = [self.copy(old.records[index]) for index in kept]
        new = copies[loop_node] = self.new.close_loop(loop)
        results = {
            carry_index: self.new.result(new, carry_index)
            for carry_index in dict.fromkeys(carry_indices.values())
        }
        copies |= {node: results[carry_index] for node, carry_index in carry_indices.items()}
        return copies | {r: self.new.record(new, kept[r.value[0]], r.value[1]) for r in records}
