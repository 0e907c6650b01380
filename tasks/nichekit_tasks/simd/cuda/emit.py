"""Writes a graph as LLVM text for one thread of a GPU. The text names no processor.

A thread's words lie `THREADS` apart, between those of the other threads of its block, so that the
block reads each word in one access. Its inputs are its first slots. Its results are its outputs,
followed by room for its other slots.
"""

import string
from importlib import resources
from typing import NamedTuple

from nichekit_tasks.simd.cuda.launch import THREADS
from nichekit_tasks.simd.graph import Graph, Loop
from nichekit_tasks.simd.operations import FLOAT, INT
from nichekit_tasks.simd.schedule import Schedule, schedule_of
from nichekit_tasks.simd.slots import FIRST_INPUT, GUARD, Slots
from nichekit_tasks.simd.writer import Writer, library_declarations


class Source(NamedTuple):
    """The text of the function `individual`, and how many words each thread writes."""

    text: str
    outputs: int
    results: int  # the outputs, and the room after them


def emit(graph: Graph) -> Source:
    """Writes the optimistic code, and the careful code that follows it if its guard says so."""
    optimistic = schedule_of(graph, optimistic=True)
    writers = {"optimistic": _ThreadWriter(optimistic, "optimistic")}
    # With nothing to watch, the guard fails only if it was given so. The same code then serves.
    careful = schedule_of(graph, optimistic=False) if optimistic.watched else optimistic
    writers["careful"] = _ThreadWriter(careful, "careful")
    functions = [writer.function() for writer in writers.values()]
    outputs = len(graph.outputs)
    results = outputs + max(writer.room() for writer in writers.values())
    driver = string.Template((resources.files(__package__) / "driver.ll").read_text()).substitute(
        threads=THREADS,
        inputs=FIRST_INPUT + len(graph.inputs),
        outputs=outputs,
        results=results,
        guard=GUARD,
    )
    return Source("\n".join([*functions, driver, *library_declarations()]), outputs, results)


class _ThreadWriter(Writer):
    """Writes a function that fills its outputs' slots, and returns whether its guard is finite.

    An input is loaded wherever it is used. Kept in registers, a policy's weights would push out
    the simulator's state.
    """

    def __init__(self, schedule: Schedule, name: str) -> None:
        super().__init__(schedule, Slots(schedule, f"{name}_table"), lanes=1, fused=True)
        self._name, self._first_in_room = name, FIRST_INPUT + len(schedule.inputs)

    def function(self) -> str:
        """Returns the function, its tables, and the list of its outputs' slots."""
        schedule, slots = self._schedule, self._slots
        outputs = [slots.of(node) for node in schedule.outputs]
        slots.assign_indexed()
        self._guard = self._assign(f"bitcast float %guard to {self._types[FLOAT]}")
        for node, slot in slots.by_node.items():
            if node.op == "const":
                self._store(slot, node.kind, self._value(node))
        self._write_steps([*schedule.inputs, *schedule.blocks[0].steps])
        self._lines.append(f"ret i1 {self._is_true(self._guard_is_finite())}")
        listed = ", ".join(f"i32 {slot}" for slot in outputs)
        inlining = "alwaysinline" if self._name == "optimistic" else "noinline"
        return "\n".join(
            [
                *slots.declarations(),
                f"@{self._name}_outputs = private constant [{len(outputs)} x i32] [{listed}]",
                f"define internal i1 @{self._name}(ptr %inputs, ptr %room, float %guard) "
                f"{inlining} #0 {{\nentry:",
                *self._lines,
                "}",
            ]
        )

    def room(self) -> int:
        """Counts the slots that are no inputs."""
        return len(self._slots.row) - self._first_in_room

    def _write_inner_while(self, loop: Loop) -> list[str]:
        """A thread leaves the loop as soon as its own condition is cleared."""
        block, head = self._schedule.blocks[loop.scope], self._begin_loop(loop)
        body, done = self._new_name(), self._new_name()
        self._lines.append(f"br i1 {self._is_true(head.carries[0])}, label {body}, label {done}")
        self._begin_block(body)
        self._write_steps(block.carries + block.steps)
        nexts = self._next_values(loop)
        nexts[0] = self._guard_condition(nexts[0])
        self._close_head(head, nexts)
        self._lines.append(f"br label {head.label}")
        self._begin_block(done)
        self._guard = head.guard
        return head.carries

    def _address(self, slot: int | str) -> str:
        return self._assign(f"call ptr @slot(ptr %inputs, ptr %room, i32 {slot})")

    def _load_each(self, kind: str, slots: str) -> str:
        address = self._address(self._only_lane(INT, slots))
        return self._assign(f"load {self._types[kind]}, ptr {address}, {self._align}")

    def _gather(self, kind: str, base: str, indices: str) -> str:
        address = self._assign(
            f"getelementptr i32, ptr {base}, i32 {self._only_lane(INT, indices)}"
        )
        return self._assign(f"load {self._types[kind]}, ptr {address}, {self._align}")

    def _is_true(self, mask: str) -> str:
        return self._only_lane("i1", self._is_set(mask))

    def _only_lane(self, kind: str, vector: str) -> str:
        return self._assign(f"extractelement {self._types[kind]} {vector}, i32 0")
