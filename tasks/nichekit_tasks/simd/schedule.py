"""Decides what is computed where, and in which order."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field

from nichekit_tasks.simd.graph import Graph, Loop, Node, needs, reachable
from nichekit_tasks.simd.operations import FLOAT

_MOST_WITH_EVERY_SUSPECT = 2000  # nodes. For a robot, computing them all would add 20 to 60%.
_GIVEN = ("const", "input", "carry", "slice")
_PASS_ON_NAN = ("fadd", "fsub", "fmul", "fma", "fneg", "fabs", "sqrt")  # and infinity


@dataclass
class Block:
    """The work of one loop, or of the function itself."""

    steps: list[Node] = field(default_factory=list)
    after: list[Node] = field(default_factory=list)  # needed only of the last iteration
    carries: list[Node] = field(default_factory=list)
    slices: list[Node] = field(default_factory=list)
    results: list[Node] = field(default_factory=list)
    records: list[Node] = field(default_factory=list)
    outside: list[Node] = field(default_factory=list)  # what must be ready before it starts


class Schedule:
    """`blocks` by scope, and the `watched` nodes, which stand for all the suspects."""

    def __init__(self, graph: Graph, suspects: Sequence[Node]) -> None:
        self.inputs, self.outputs = graph.inputs, graph.outputs
        few = len(reachable(graph.outputs)) <= _MOST_WITH_EVERY_SUSPECT
        self._wanted = [*graph.outputs, *(node for node in suspects if few or not node.scope)]
        loops = {node.value.scope: node for node in graph.nodes if node.op == "loop"}
        for node in self._wanted:  # a loop must run even if only its suspects are of interest
            self._wanted += [loops.pop(node.scope)] if node.scope in loops else []
        _fuse(self._wanted)
        live = sorted(reachable(self._wanted), key=lambda node: node.number)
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
                self._arrange(node.value)
        self.blocks[0].steps = self._ordered(self._wanted, 0, set())
        computed = set(self._each_time(0))
        for node in dict.fromkeys(suspects):  # no operand of 0 / x shows that x is zero
            if node.op == "fdiv" and node not in computed and node.args[0].holds(0):
                steps, divisor = self.blocks[node.scope].steps, node.args[1]
                if divisor in computed and divisor.scope == node.scope:
                    steps.insert(0 if divisor.op in _GIVEN else steps.index(divisor) + 1, node)
                    computed.add(node)
        at_all = {node for block in self.blocks.values() for node in block.steps + block.after}
        self.watched = self._fewest(_stand_ins(suspects, computed) | at_all.intersection(suspects))

    def size(self) -> int:
        return sum(len(b.steps) + len(b.after) for b in self.blocks.values())

    def _each_time(self, scope: int) -> Iterator[Node]:
        """The nodes that have a value in every iteration, in this block and those within it."""
        block = self.blocks[scope]
        for node in block.carries + block.slices + block.steps:
            yield node
            if node.op == "loop":
                yield from self._each_time(node.value.scope)

    def _arrange(self, loop: Loop) -> None:
        block, done = self.blocks[loop.scope], set[Node]()
        each_time = [loop.nexts[carry.value[1]] for carry in block.carries]
        each_time += [loop.records[record.value[0]] for record in block.records]
        each_time += [node for node in self._wanted if node.scope == loop.scope]
        at_the_end = [loop.nexts[result.value] for result in block.results]
        block.steps = self._ordered(each_time, loop.scope, done)
        block.after = self._ordered(at_the_end, loop.scope, done)
        used = [loop.starts[carry.value[1]] for carry in block.carries]
        used += [node for part in block.slices for node in needs(part)] + each_time + at_the_end
        used += [node for step in block.steps + block.after for node in self._before(step)]
        block.outside = [node for node in dict.fromkeys(used) if node.scope != loop.scope]

    def _before(self, node: Node) -> Sequence[Node]:
        return self.blocks[node.value.scope].outside if node.op == "loop" else node.args

    def _ordered(self, roots: Sequence[Node], scope: int, done: set[Node]) -> list[Node]:
        """What the roots need of this scope and is not `done`, each after its own needs."""
        order, waiting = [], [(root, False) for root in roots[::-1]]
        while waiting:
            node, ready = waiting.pop()
            if ready:
                # A loop's results follow it at once, before another loop can begin a new phase.
                results = self.blocks[node.value.scope].results if node.op == "loop" else []
                order += [node, *(result for result in results if result not in done)]
                done.update(results)
            elif node.scope == scope and node.op not in _GIVEN and node not in done:
                done.add(node)
                waiting += [(node, True), *((need, False) for need in self._before(node)[::-1])]
        return order

    def _fewest(self, watched: set[Node]) -> set[Node]:
        """Leaves out each node whose NaN or infinity would reach another that is watched."""
        covered: set[Node] = set()
        for scope, block in self.blocks.items():
            for node in block.steps[::-1]:
                if node in watched or node in covered:
                    passing = (
                        node.args if node.op in _PASS_ON_NAN else node.args[: node.op == "fdiv"]
                    )
                    covered.update(arg for arg in passing if arg.scope == scope)
        return watched - covered


def _fuse(roots: Sequence[Node]) -> None:
    """Joins each product that one sum alone uses to that sum, in place.

    Left to LLVM, this would depend on the processor, and so would every result.
    """
    live = sorted(reachable(roots), key=lambda node: node.number)
    uses = Counter([*roots, *(need for node in live for need in needs(node))])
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


def _stand_ins(suspects: Iterable[Node], computed: set[Node]) -> set[Node]:
    """For a suspect that is not computed, its operands are watched."""
    found, seen, waiting = set(), set(), list(suspects)
    while waiting:
        node = waiting.pop()
        if node.op == "table":
            waiting += node.args if node not in seen else ()
            seen.add(node)
        elif node.kind == FLOAT and node.op != "const" and node not in seen:
            seen.add(node)
            if node in computed or node.op == "input":
                found.add(node)
            else:
                waiting += needs(node)
    return found
