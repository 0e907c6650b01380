"""Writes a schedule as LLVM text for a CPU, with one vector instruction for each node.

The function is cut into *phases*, each of which becomes a function in LLVM. Each outermost while
loop is a phase, so that a lane whose loop has ended can take another individual. So is each segment
of code before, between and after those loops.
"""

from collections.abc import Sequence
from typing import NamedTuple

from nichekit_tasks.simd.graph import Loop, Node
from nichekit_tasks.simd.operations import FLOAT, INT
from nichekit_tasks.simd.schedule import Schedule
from nichekit_tasks.simd.slots import GUARD, OWNER, PENDING, STOP, Slots
from nichekit_tasks.simd.writer import Writer, library_declarations


class Phase(NamedTuple):
    """The slots that the driver copies into a lane before a phase, and out of it afterwards."""

    reads: list[int]
    writes: list[int]
    running: int  # the slot that is set while the lane's individual needs another call


class Layout(NamedTuple):
    """Says in which slots the compiled code expects its data and leaves its results."""

    lanes: int
    row: list[int]  # the bits that each slot starts with
    outputs: list[int]
    phases: list[Phase]


def emit(schedule: Schedule, lanes: int, fused: bool) -> tuple[str, Layout]:
    """Returns the LLVM text of the functions `phase0`, `phase1`, ..., and their layout.

    Each function takes a thread's buffer. Without `fused`, an fma is written as two operations.
    """
    slots = Slots(schedule)
    segments: list[list[Node]] = [[]]  # each odd one holds a single while loop
    for node in schedule.blocks[0].steps:
        if _is_while(node):
            segments += [[node], []]
        else:
            segments[-1].append(node)
    slots.assign_shared(segments)
    slots.assign_indexed()
    writers = [_PhaseWriter(schedule, slots, lanes, fused) for _ in segments]
    for number, (writer, segment) in enumerate(zip(writers, segments, strict=True)):
        if number % 2:
            writer.write_while(segment[0].value)
        else:
            following = segments[number + 1][0].value if number + 1 < len(segments) else None
            inputs = schedule.inputs if number == 0 else []
            writer.write_segment([*inputs, *segment], following)
    outputs = [slots.of(node) for node in schedule.outputs]
    phases, needed_later = [], {*outputs, GUARD}
    for writer in writers[::-1]:
        reads = sorted(writer.reads - {OWNER} | {writer.running})
        phases.append(Phase(reads, sorted(writer.writes & needed_later), writer.running))
        needed_later |= writer.reads
    functions = [writer.function(f"phase{n}") for n, writer in enumerate(writers)]
    text = "\n".join([*slots.declarations(), *functions, *library_declarations()])
    return text, Layout(lanes, slots.row, outputs, phases[::-1])


def _is_while(node: Node) -> bool:
    return node.op == "loop" and node.value.length is None


class _PhaseWriter(Writer):
    """Writes one phase, which finds the slots of its lanes in a thread's buffer."""

    def __init__(self, schedule: Schedule, slots: Slots, lanes: int, fused: bool) -> None:
        super().__init__(schedule, slots, lanes, fused)
        self.running, owner = PENDING, self._load(OWNER, INT)
        self._active = self._assign(f"icmp sgt {self._types[INT]} {owner}, splat (i32 -1)")
        self._guard = self._load(GUARD, FLOAT)

    def function(self, name: str) -> str:
        """Returns the lines written so far as an LLVM function of this name."""
        body = "\n".join(self._lines)
        return (
            f"define void @{name}(ptr noalias align 64 %buffer) #0 {{\nentry:\n{body}\nret void\n}}"
        )

    def write_segment(self, steps: Sequence[Node], following: Loop | None) -> None:
        """Writes a phase that runs once, and stores the starts of the `following` while loop."""
        self._write_steps(steps)
        if following:
            for carry in self._schedule.blocks[following.scope].carries:
                start = self._value(following.starts[carry.value[1]])
                self._store(self._slots.of(carry), carry.kind, start)
        self._store(GUARD, FLOAT, self._guard)
        self._store(PENDING, INT, "zeroinitializer")
        self.writes.remove(PENDING)

    def write_while(self, loop: Loop) -> None:
        """Writes a phase that loops until one lane's individual is done. Carries stay in slots."""
        block, self.running = self._schedule.blocks[loop.scope], self._slots.of(loop.carries[0])
        top = self._jump_to_new_block()
        self._guard = self._load(GUARD, FLOAT)
        self.reads.update(map(self._slots.of, block.carries))
        self._write_steps(block.carries + block.steps)
        nexts = self._next_values(loop)
        nexts[0] = self._guard_condition(nexts[0])
        for carry, value in zip(block.carries, nexts, strict=True):
            self._store(self._slots.of(carry), carry.kind, value)
        self._store(GUARD, FLOAT, self._guard)
        ended = self._assign(f"icmp eq {self._types[INT]} {nexts[0]}, zeroinitializer")
        done, leave = self._new_name(), self._any(self._among_active(ended))
        leave = self._assign(f"or i1 {leave}, {self._test_stop_flag('ne')}")
        self._lines += [f"br i1 {leave}, label {done}, label {top}"]
        self._begin_block(done)

    def _write_inner_while(self, loop: Loop) -> list[str]:
        """All lanes go through it together, and one whose loop has ended keeps its values."""
        block, head = self._schedule.blocks[loop.scope], self._begin_loop(loop)
        active_outside = self._active
        self._active = self._among_active(self._is_set(head.carries[0]))
        self._write_steps(block.carries + block.steps)
        nexts = self._next_values(loop)
        nexts[0] = self._guard_condition(nexts[0])
        self._guard = self._select(self._active, FLOAT, self._guard, head.guard)
        nexts = [
            self._select(self._active, *choice)
            for choice in zip(head.kinds, nexts, head.carries, strict=True)
        ]
        self._active = active_outside
        again = self._any(self._among_active(self._is_set(nexts[0])))
        self._close_head(head, nexts)
        self._repeat_if(self._assign(f"and i1 {again}, {self._test_stop_flag('eq')}"), head.label)
        return nexts

    def _address(self, slot: int | str) -> str:
        return self._assign(f"getelementptr {self._types[INT]}, ptr %buffer, i32 {slot}")

    def _load_each(self, kind: str, slots: str) -> str:
        words = self._operation("mul", INT, slots, f"splat (i32 {self._lanes})")
        lanes = ", ".join(f"i32 {lane}" for lane in range(self._lanes))
        return self._gather(kind, "%buffer", self._operation("add", INT, words, f"<{lanes}>"))

    def _test_stop_flag(self, comparison: str) -> str:
        """Compares the STOP slot with 0. "ne" tests that it is set, and "eq" that it is not."""
        flag = self._assign(f"load volatile i32, ptr {self._address(STOP)}")
        return self._assign(f"icmp {comparison} i32 {flag}, 0")

    def _among_active(self, condition: str) -> str:
        return self._assign(f"and {self._types['i1']} {condition}, {self._active}")

    def _any(self, condition: str) -> str:
        return self._assign(
            f"call i1 @llvm.vector.reduce.or.v{self._lanes}i1({self._types['i1']} {condition})"
        )
