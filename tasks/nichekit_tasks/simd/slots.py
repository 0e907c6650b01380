"""Decides where in memory the compiled code keeps its values.

A value that passes between phases (see `emit.py`), or that is indexed, has a *slot*: a column of
the table of individuals, and a vector in each thread's buffer. An indexed array of constants is
stored once, with the code.
"""

from collections.abc import Sequence

import numpy as np

from nichekit_tasks.simd.graph import Node, all_constant, dependencies
from nichekit_tasks.simd.operations import FLOAT
from nichekit_tasks.simd.schedule import Schedule

# The first slots have fixed meanings. A GPU uses only GUARD.
# - OWNER is the lane's individual, or -1.
# - GUARD is the guard of `writer.py`.
# - PENDING is set while a phase has work to do.
# - STOP is set from outside to end the work.
OWNER, GUARD, PENDING, STOP, FIRST_INPUT = range(5)
_OPS_WITHOUT_SLOT = ("const", "loop", "table")


def _bits(constant: Node) -> int:
    return int(np.array(constant.value, "f4" if constant.kind == FLOAT else "i4").view(np.int32))


class Slots:
    """Numbers the slots. `row` holds the bits that each slot starts with.

    The names of its tables begin with `prefix`.
    """

    def __init__(self, schedule: Schedule, prefix: str = "table") -> None:
        self._schedule, self._prefix = schedule, prefix
        self.row = [-1, 0, -1, 0]  # the slots OWNER, GUARD, PENDING and STOP
        self._tables: dict[tuple[int, ...], str] = {}
        self.by_node: dict[Node, int] = {}
        self.records: dict[tuple[int, int], int] = {}  # by loop and record: the first of its slots
        for node in schedule.inputs:
            self.of(node)
        for scope, block in schedule.blocks.items():
            for node in block.records:
                if (scope, node.value[0]) not in self.records:
                    self.records[scope, node.value[0]] = len(self.row)
                    self.row += [0] * node.args[0].value.length
                self.by_node[node] = self.records[scope, node.value[0]] + node.value[1]

    def of(self, node: Node) -> int:
        """Returns the node's slot, and gives it one if it has none yet."""
        if node not in self.by_node:
            self.by_node[node] = len(self.row)
            self.row.append(_bits(node) if node.op == "const" else 0)
        return self.by_node[node]

    def table(self, entries: Sequence[Node]) -> str:
        """Returns the name of a constant LLVM array for these entries.

        The array holds the entries' bits if they are all constant, and else their slots.
        """
        words = tuple(map(_bits if all_constant(entries) else self.of, entries))
        return self._tables.setdefault(words, f"@{self._prefix}{len(self._tables)}")

    def declarations(self) -> list[str]:
        """Returns the lines of LLVM that define the arrays which `table` has named."""
        listed = {words: ", ".join(f"i32 {word}" for word in words) for words in self._tables}
        return [
            f"{name} = private constant [{len(words)} x i32] [{listed[words]}]"
            for words, name in self._tables.items()
        ]

    def assign_shared(self, segments: Sequence[Sequence[Node]]) -> None:
        """Gives a slot to every node that is used outside the phase that computes it."""
        blocks = self._schedule.blocks
        for loop in (segment[0].value for segment in segments[1::2]):
            for carry in blocks[loop.scope].carries:
                self.of(carry)
            for result in blocks[loop.scope].results:
                self.by_node[result] = self.of(loop.carries[result.value])
        shared = list(self._schedule.outputs)
        for segment in segments:
            in_segment = set(segment)
            for node in segment:
                used = blocks[node.value.scope].outside if node.op == "loop" else node.args
                shared += [x for x in used if x not in in_segment and x.op not in _OPS_WITHOUT_SLOT]
        for node in shared:
            self.of(node)

    def assign_indexed(self) -> None:
        """Gives a slot to every entry of a table or a scanned column that is not all constant."""
        for block in self._schedule.blocks.values():
            for node in block.slices + block.steps + block.after:
                if node.op in ("slice", "table") and not all_constant(dependencies(node)):
                    for entry in dependencies(node):
                        self.of(entry)
