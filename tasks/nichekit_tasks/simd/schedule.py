"""Decides in which loop each node of a graph is computed, and in which order.

It also fuses products with sums, and picks the nodes that are *watched*: checked at run time to be
finite, because `simplify` has assumed that they or their results are.
"""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field

from nichekit_tasks.simd.graph import Graph, Loop, Node, dependencies, reachable, too_large_error
from nichekit_tasks.simd.operations import FLOAT
from nichekit_tasks.simd.simplify import simplify

_MOST_INSTRUCTIONS = 120_000  # beyond this, compiling takes minutes and the code fits no cache
# A graph of up to this many nodes computes every node that is assumed finite, even one in a loop
# that no output needs. For a robot, computing them all would add 20 to 60%.
_MOST_NODES_TO_WATCH_ALL = 2000
# These nodes have a value without being computed.
_LEAF_OPS = ("const", "input", "carry", "slice")
# The result of these operations is not finite if any argument is not.
_PASS_ON_NAN = ("fadd", "fsub", "fmul", "fma", "fneg", "fabs", "sqrt")


@dataclass
class Block:
    """The work of one loop, or of the function itself. `steps` are computed in each iteration."""

    steps: list[Node] = field(default_factory=list)
    after: list[Node] = field(default_factory=list)  # needed only of the last iteration
    carries: list[Node] = field(default_factory=list)
    slices: list[Node] = field(default_factory=list)
    results: list[Node] = field(default_factory=list)
    records: list[Node] = field(default_factory=list)
    outside: list[Node] = field(default_factory=list)  # what must be ready before it starts


class Schedule:
    """Holds the `blocks` by scope, and the `watched` nodes that verify all of `assumed_finite`."""

    def __init__(self, graph: Graph, assumed_finite: Sequence[Node]) -> None:
        self.inputs, self.outputs = graph.inputs, graph.outputs
        is_small = len(reachable(graph.outputs)) <= _MOST_NODES_TO_WATCH_ALL
        self._roots = [
            *graph.outputs,
            *(node for node in assumed_finite if is_small or not node.scope),
        ]
        loops = {node.value.scope: node for node in graph.nodes if node.op == "loop"}
        # A loop must run even if it only has nodes to watch. The list grows as it is read, which
        # adds the loops around that loop too.
        for node in self._roots:
            if node.scope in loops:
                self._roots.append(loops.pop(node.scope))
        _fuse_multiply_adds(self._roots)
        live = sorted(reachable(self._roots), key=lambda node: node.number)
        self.blocks: dict[int, Block] = defaultdict(Block)
        for node in live:
            if node.op in ("carry", "slice"):
                block = self.blocks[node.scope]
                (block.carries if node.op == "carry" else block.slices).append(node)
            elif node.op in ("result", "record"):
                block = self.blocks[node.args[0].value.scope]
                (block.results if node.op == "result" else block.records).append(node)
        for node in live:  # an inner loop is closed, and so numbered, before the loop round it
            if node.op == "loop":
                self._schedule_loop(node.value)
        self.blocks[0].steps = self._topological_order(self._roots, 0, set())
        computed = set(self._nodes_of_every_iteration(0))
        for node in dict.fromkeys(assumed_finite):  # no operand of 0 / x shows that x is zero
            if node.op == "fdiv" and node not in computed and node.args[0].is_constant(0):
                steps, divisor = self.blocks[node.scope].steps, node.args[1]
                if divisor in computed and divisor.scope == node.scope:
                    steps.insert(0 if divisor.op in _LEAF_OPS else steps.index(divisor) + 1, node)
                    computed.add(node)
        scheduled = {node for block in self.blocks.values() for node in block.steps + block.after}
        self.watched = self._drop_redundant(
            _nodes_to_watch(assumed_finite, computed) | scheduled.intersection(assumed_finite)
        )

    def size(self) -> int:
        """Counts the scheduled nodes. A loop's body counts once."""
        return sum(len(b.steps) + len(b.after) for b in self.blocks.values())

    def _nodes_of_every_iteration(self, scope: int) -> Iterator[Node]:
        """Yields the nodes that have a value in every iteration of this block and inner ones."""
        block = self.blocks[scope]
        for node in block.carries + block.slices + block.steps:
            yield node
            if node.op == "loop":
                yield from self._nodes_of_every_iteration(node.value.scope)

    def _schedule_loop(self, loop: Loop) -> None:
        """Fills in the `steps`, `after` and `outside` of the loop's block."""
        block, done = self.blocks[loop.scope], set[Node]()
        every_iteration = [loop.nexts[carry.value[1]] for carry in block.carries]
        every_iteration += [loop.records[record.value[0]] for record in block.records]
        every_iteration += [node for node in self._roots if node.scope == loop.scope]
        at_the_end = [loop.nexts[result.value] for result in block.results]
        block.steps = self._topological_order(every_iteration, loop.scope, done)
        block.after = self._topological_order(at_the_end, loop.scope, done)
        used = [loop.starts[carry.value[1]] for carry in block.carries]
        used += (
            [node for part in block.slices for node in dependencies(part)]
            + every_iteration
            + at_the_end
        )
        used += [node for step in block.steps + block.after for node in self._prerequisites(step)]
        block.outside = [node for node in dict.fromkeys(used) if node.scope != loop.scope]

    def _prerequisites(self, node: Node) -> Sequence[Node]:
        return self.blocks[node.value.scope].outside if node.op == "loop" else node.args

    def _topological_order(self, roots: Sequence[Node], scope: int, done: set[Node]) -> list[Node]:
        """Lists what the roots need of this scope, each node after its own prerequisites.

        It skips the nodes in `done`, and adds to `done` those that it lists.
        """
        order, stack = [], [(root, False) for root in roots[::-1]]
        while stack:
            node, ready = stack.pop()
            if ready:
                # A loop's results follow it at once, before another loop can begin a new phase.
                results = self.blocks[node.value.scope].results if node.op == "loop" else []
                order += [node, *(result for result in results if result not in done)]
                done.update(results)
            elif node.scope == scope and node.op not in _LEAF_OPS and node not in done:
                done.add(node)
                stack += [
                    (node, True),
                    *((need, False) for need in self._prerequisites(node)[::-1]),
                ]
        return order

    def _drop_redundant(self, watched: set[Node]) -> set[Node]:
        """Leaves out each node whose NaN or infinity would reach another that is watched."""
        covered: set[Node] = set()
        for scope, block in self.blocks.items():
            for node in block.steps[::-1]:
                if node in watched or node in covered:
                    covered.update(arg for arg in _args_passed_on(node) if arg.scope == scope)
        return watched - covered


def schedule_of(graph: Graph, optimistic: bool) -> Schedule:
    """Simplifies a graph and schedules it. Raises `Unsupported` if it is too large."""
    schedule = Schedule(*simplify(graph, optimistic))
    if optimistic and schedule.size() > _MOST_INSTRUCTIONS:
        raise too_large_error()
    return schedule


def _args_passed_on(node: Node) -> Sequence[Node]:
    """Returns the arguments whose NaN or infinity would show in this node's own value."""
    if node.op in _PASS_ON_NAN:
        return node.args
    if node.op == "fdiv":
        return node.args[:1]
    return ()


def _fuse_multiply_adds(roots: Sequence[Node]) -> None:
    """Turns a sum and a product that only this sum uses into one "fma" node, in place.

    If LLVM did this, it would depend on the processor, and so would every result.
    """
    live = sorted(reachable(roots), key=lambda node: node.number)
    uses = Counter([*roots, *(need for node in live for need in dependencies(node))])
    for node in (node for node in live if node.op in ("fadd", "fsub")):
        for side in (1, 0):
            term, other = node.args[side], node.args[1 - side]
            product = term.args[0] if term.op == "fneg" and uses[term] == 1 else term
            if product.op == "fmul" and uses[product] == 1 and product.scope == node.scope:
                a, b = product.args
                subtracted = node.op == "fsub"
                b = -b if (product is not term) != (subtracted and side == 1) else b
                node.op, node.args = "fma", (a, b, -other if subtracted and side == 0 else other)
                break


def _nodes_to_watch(assumed_finite: Iterable[Node], computed: set[Node]) -> set[Node]:
    """Returns the nodes assumed finite, replacing any that is not `computed` by its operands."""
    watched, seen, stack = set(), set(), list(assumed_finite)
    while stack:
        node = stack.pop()
        if node.op == "table":
            if node not in seen:
                stack += node.args
            seen.add(node)
        elif node.kind == FLOAT and node.op != "const" and node not in seen:
            seen.add(node)
            if node in computed or node.op == "input":
                watched.add(node)
            else:
                stack += dependencies(node)
    return watched
