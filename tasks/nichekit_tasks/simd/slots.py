"""Where values live in memory.

What passes between phases, or is indexed, has a *slot*: a column of the table of individuals, and
a vector in each thread's buffer. An indexed array of constants is stored once, with the code.
"""

from collections.abc import Sequence

import numpy as np

from nichekit_tasks.simd.graph import Node, is_fixed, needs
from nichekit_tasks.simd.operations import FLOAT
from nichekit_tasks.simd.schedule import Schedule

_HOMELESS = ("const", "loop", "table")


def _bits(constant: Node) -> int:
    return int(np.array(constant.value, "f4" if constant.kind == FLOAT else "i4").view(np.int32))


class Slots:
    def __init__(self, schedule: Schedule) -> None:
        self._schedule = schedule
        self.row = [-1, 0, -1, 0]
        self._tables: dict[tuple[int, ...], str] = {}
        self.homes: dict[Node, int] = {}
        self.records: dict[tuple[int, int], int] = {}  # by loop and record: the first of its slots
        for node in schedule.inputs:
            self.of(node)
        for scope, block in schedule.blocks.items():
            for node in block.records:
                if (scope, node.value[0]) not in self.records:
                    self.records[scope, node.value[0]] = len(self.row)
                    self.row += [0] * node.args[0].value.length
                self.homes[node] = self.records[scope, node.value[0]] + node.value[1]

    def of(self, node: Node) -> int:
        if node not in self.homes:
            self.homes[node] = len(self.row)
            self.row.append(_bits(node) if node.op == "const" else 0)
        return self.homes[node]

    def table(self, entries: Sequence[Node]) -> str:
        """The name of a constant array: of the entries' bits if `is_fixed`, else of their slots."""
        words = tuple(map(_bits if is_fixed(entries) else self.of, entries))
        return self._tables.setdefault(words, f"@table{len(self._tables)}")

    def declarations(self) -> list[str]:
        listed = {words: ", ".join(f"i32 {word}" for word in words) for words in self._tables}
        return [
            f"{name} = private constant [{len(words)} x i32] [{listed[words]}]"
            for words, name in self._tables.items()
        ]

    def share(self, stretches: Sequence[Sequence[Node]]) -> None:
        """Gives a slot to every node that is used outside the phase that computes it."""
        blocks = self._schedule.blocks
        for loop in (stretch[0].value for stretch in stretches[1::2]):
            for carry in blocks[loop.scope].carries:
                self.of(carry)
            for result in blocks[loop.scope].results:
                self.homes[result] = self.of(loop.carries[result.value])
        shared = list(self._schedule.outputs)
        for stretch in stretches:
            own = set(stretch)
            for node in stretch:
                used = blocks[node.value.scope].outside if node.op == "loop" else node.args
                shared += [x for x in used if x not in own and x.op not in _HOMELESS]
        for block in blocks.values():
            for node in block.slices + block.steps + block.after:
                if node.op in ("slice", "table") and not is_fixed(needs(node)):
                    shared += needs(node)
        for node in shared:
            self.of(node)
