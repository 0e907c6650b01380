"""Writes a schedule as LLVM text, with one vector instruction for each node.

The function is cut into *phases*, each of which becomes a function in LLVM. Each outermost while
loop is a phase, so that a lane whose loop has ended can take another individual. So is each segment
of code before, between and after those loops.
"""

import itertools
import struct
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from nichekit_tasks.simd.graph import Loop, Node, all_constant
from nichekit_tasks.simd.operations import FLOAT, INT, LIBRARY, OPERATIONS
from nichekit_tasks.simd.schedule import Schedule
from nichekit_tasks.simd.slots import Slots

# The first slots have fixed meanings:
# - OWNER is the lane's individual, or -1.
# - GUARD is a float that stops being finite when a watched node does. The individual is then
#   computed again by code that assumes nothing (see `simplify.py`).
# - PENDING is set while a phase has work to do.
# - STOP is set from outside to end the work.
OWNER, GUARD, PENDING, STOP, FIRST_INPUT = range(5)
# Each iteration of a while loop adds this to the guard, which overflows after 2^22 of them. So a
# loop that a wrong value keeps going ends, even if the watched node is computed only after it.
_GUARD_INCREMENT = 2.0**106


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
    writers = [_Writer(schedule, slots, lanes, fused) for _ in segments]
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
    text = "\n".join(
        [*slots.declarations(), *(w.function(f"phase{n}") for n, w in enumerate(writers))]
    )
    for name in LIBRARY:
        parameters = "float, float" if name == "powf" else "float"
        text += f"\ndeclare float @{name}({parameters})"
    return text, Layout(lanes, slots.row, outputs, phases[::-1])


def _float_constant(value: float) -> str:
    return f"splat (float 0x{struct.pack('>d', value).hex()})"


def _is_while(node: Node) -> bool:
    return node.op == "loop" and node.value.length is None


class _Writer:
    """Writes one phase. Its methods add lines of LLVM, and pass values around as LLVM operands.

    `reads` and `writes` collect the slots that the phase uses.
    """

    def __init__(self, schedule: Schedule, slots: Slots, lanes: int, fused: bool) -> None:
        self.reads, self.writes, self.running = set[int](), set[int](), PENDING
        self._schedule, self._slots, self._lanes, self._fused = schedule, slots, lanes, fused
        self._types = {kind: f"<{lanes} x {kind}>" for kind in (FLOAT, INT, "i1")}
        self._placeholders = {"F": self._types[FLOAT], "I": self._types[INT], "N": lanes}
        self._lines: list[str] = []
        self._values: dict[Node, str] = {}
        self._names, self._label = itertools.count(), "entry"
        owner = self._load(OWNER, INT)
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
        nexts = [self._value(loop.nexts[carry.value[1]]) for carry in block.carries]
        nexts[0] = self._guard_condition(nexts[0])
        for carry, value in zip(block.carries, nexts, strict=True):
            self._store(self._slots.of(carry), carry.kind, value)
        self._store(GUARD, FLOAT, self._guard)
        ended = self._assign(f"icmp eq {self._types[INT]} {nexts[0]}, zeroinitializer")
        done, leave = self._new_name(), self._any(self._among_active(ended))
        leave = self._assign(f"or i1 {leave}, {self._test_stop_flag('ne')}")
        self._lines += [f"br i1 {leave}, label {done}, label {top}"]
        self._begin_block(done)

    def _write_steps(self, steps: Sequence[Node]) -> None:
        for node in steps:
            if node.op == "loop":
                self._write_inner_loop(node.value)
                continue
            if node.op in OPERATIONS or node.op == "select":
                self._values[node] = self._operation(
                    node.op, node.kind, *map(self._value, node.args)
                )
            elif node.op == "pick":
                self._values[node] = self._pick(node)
            if node in self._values and node in self._slots.by_node:
                self._store(self._slots.by_node[node], node.kind, self._values[node])
            if node in self._schedule.watched:
                self._guard = self._operation(
                    "fma", FLOAT, self._value(node), "zeroinitializer", self._guard
                )

    def _write_inner_loop(self, loop: Loop) -> None:
        """Writes a loop that all lanes go through together."""
        block = self._schedule.blocks[loop.scope]
        kinds = [FLOAT, *(carry.kind for carry in block.carries)]
        starts = [self._guard, *(self._value(loop.starts[c.value[1]]) for c in block.carries)]
        before, top, step = self._label, self._jump_to_new_block(), self._new_name()
        current, phi_position = [self._new_name() for _ in starts], len(self._lines)
        self._guard, active_outside = current[0], self._active
        self._values.update(zip(block.carries, current[1:], strict=True))
        if loop.length:
            self._read_slices(loop, step)
        else:
            self._active = self._among_active(self._is_set(current[1]))
        self._write_steps(block.carries + block.slices + block.steps)
        nexts = [self._guard, *(self._value(loop.nexts[c.value[1]]) for c in block.carries)]
        next_step = self._assign(f"add i32 {step}, 1")
        if loop.length:
            self._write_records(loop, step)
            again = self._assign(f"icmp ult i32 {next_step}, {loop.length}")
        else:  # a lane whose loop has ended keeps its values
            nexts[1] = self._guard_condition(nexts[1])
            nexts[0] = self._guard
            nexts = [
                self._select(self._active, *choice)
                for choice in zip(kinds, nexts, current, strict=True)
            ]
            self._active = active_outside
            again = self._any(self._among_active(self._is_set(nexts[1])))
            again = self._assign(f"and i1 {again}, {self._test_stop_flag('eq')}")
        types = [INT, *(self._types[kind] for kind in kinds)]
        self._lines[phi_position:phi_position] = [
            f"{name} = phi {kind} [{start}, %{before}], [{value}, %{self._label}]"
            for name, kind, start, value in zip(
                [step, *current], types, ["0", *starts], [next_step, *nexts], strict=True
            )
        ]
        done, self._guard = self._new_name(), nexts[0]
        self._lines.append(f"br i1 {again}, label {top}, label {done}")
        self._begin_block(done)
        self._write_steps(block.after)
        carried = {
            carry.value[1]: value for carry, value in zip(block.carries, nexts[1:], strict=True)
        }
        for result in block.results:
            self._values[result] = carried.get(result.value) or self._value(
                loop.nexts[result.value]
            )

    def _guard_condition(self, condition: str) -> str:
        """Returns a loop's condition, cleared in the lanes whose guard is no longer finite.

        Those individuals will be computed again, and must not loop on a wrong value.
        """
        if not self._schedule.watched:
            return condition
        self._guard = self._operation("fadd", FLOAT, self._guard, _float_constant(_GUARD_INCREMENT))
        return self._operation(
            "and", INT, condition, self._operation("flt", INT, self._guard, _float_constant(np.inf))
        )

    def _test_stop_flag(self, comparison: str) -> str:
        """Compares the STOP slot with 0. "ne" tests that it is set, and "eq" that it is not."""
        flag = self._assign(f"load volatile i32, ptr {self._address(STOP)}")
        return self._assign(f"icmp {comparison} i32 {flag}, 0")

    def _read_slices(self, loop: Loop, step: str) -> None:
        """Loads this iteration's element of each column that the loop scans."""
        for node in self._schedule.blocks[loop.scope].slices:
            column, vector = loop.columns[node.value[1]], self._types[node.kind]
            if all_constant(column):
                value = self._load_table_entry(column, node.kind, step)
                self._values[node] = self._broadcast(node.kind, value)
                continue
            if (spacing := self._slot_spacing(column)) is None:
                slot = self._load_table_entry(column, INT, step)
            else:
                slot = self._assign(
                    f"add i32 {self._assign(f'mul i32 {step}, {spacing[1]}')}, {spacing[0]}"
                )
            self._values[node] = self._assign(f"load {vector}, ptr {self._address(slot)}, align 32")

    def _pick(self, node: Node) -> str:
        """Reads a table at each lane's own index."""
        entries, index = node.args[0].args, self._value(node.args[1])
        if all_constant(entries):
            return self._gather(node.kind, self._slots.table(entries), index)
        if (spacing := self._slot_spacing(entries)) is None:
            slots = self._gather(INT, self._slots.table(entries), index)
        else:
            slots = self._operation("mul", INT, index, f"splat (i32 {spacing[1]})")
            slots = self._operation("add", INT, slots, f"splat (i32 {spacing[0]})")
        words = self._operation("mul", INT, slots, f"splat (i32 {self._lanes})")
        lanes = ", ".join(f"i32 {lane}" for lane in range(self._lanes))
        return self._gather(node.kind, "%buffer", self._operation("add", INT, words, f"<{lanes}>"))

    def _slot_spacing(self, entries: Sequence[Node]) -> tuple[int, int] | None:
        """Notes that the entries' slots are read, and looks whether they are evenly spaced.

        Returns the first slot and the step between them if so, and else None.
        """
        slots = [self._slots.of(node) for node in entries]
        self.reads.update(set(slots) - self.writes)
        steps = {after - before for before, after in itertools.pairwise(slots)}
        return (slots[0], steps.pop()) if len(steps) == 1 else None

    def _load_table_entry(self, entries: Sequence[Node], kind: str, index: str) -> str:
        address = self._assign(f"getelementptr i32, ptr {self._slots.table(entries)}, i32 {index}")
        return self._assign(f"load {kind}, ptr {address}")

    def _broadcast(self, kind: str, value: str) -> str:
        vector = self._types[kind]
        first = self._assign(f"insertelement {vector} poison, {kind} {value}, i32 0")
        return self._assign(
            f"shufflevector {vector} {first}, {vector} poison, {self._types[INT]} zeroinitializer"
        )

    def _gather(self, kind: str, base: str, indices: str) -> str:
        vector, name = self._types[kind], f"v{self._lanes}{'f32' if kind == FLOAT else INT}"
        addresses = self._assign(f"getelementptr i32, ptr {base}, {self._types[INT]} {indices}")
        return self._assign(
            f"call {vector} @llvm.masked.gather.{name}.v{self._lanes}p0(<{self._lanes} x ptr> "
            f"{addresses}, i32 4, {self._types['i1']} splat (i1 true), {vector} poison)"
        )

    def _write_records(self, loop: Loop, step: str) -> None:
        assert loop.length
        for index in dict.fromkeys(
            node.value[0] for node in self._schedule.blocks[loop.scope].records
        ):
            first, node = self._slots.records[loop.scope, index], loop.records[index]
            self.writes.update(range(first, first + loop.length))
            address, value = (
                self._address(self._assign(f"add i32 {step}, {first}")),
                self._value(node),
            )
            self._lines.append(f"store {self._types[node.kind]} {value}, ptr {address}, align 32")

    def _operation(self, op: str, kind: str, *args: str) -> str:
        if op == "select":
            return self._select(self._is_set(args[0]), kind, *args[1:])
        if op == "fma" and not self._fused:
            return self._operation("fadd", kind, self._operation("fmul", kind, *args[:2]), args[2])
        if op in LIBRARY:
            return self._call_library(op, args)
        if op in ("sdiv", "udiv") and not args[1].startswith("splat"):
            return self._divide_integers(op[0], *args)
        code = OPERATIONS[op].code
        value = self._assign(code.format(*args, **self._placeholders))
        if op == "fptosi":
            return self._saturate(args[0], value)
        # Kept as narrow booleans, masks would be packed and unpacked at every loop.
        compares = code.startswith(("fcmp", "icmp"))
        return (
            self._assign(f"sext {self._types['i1']} {value} to {self._types[INT]}")
            if compares
            else value
        )

    def _saturate(self, original: str, converted: str) -> str:
        """Corrects a conversion to integers where the float is out of range or NaN.

        LLVM's own saturating conversion works on one lane at a time.
        """
        for test, edge, value in (("oge", 1, 2**31 - 1), ("olt", -1, -(2**31)), ("uno", 0, 0)):
            beyond = self._assign(
                f"fcmp {test} {self._types[FLOAT]} {original}, {_float_constant(edge * 2.0**31)}"
            )
            converted = self._select(beyond, INT, f"splat (i32 {value})", converted)
        return converted

    def _divide_integers(self, sign: str, a: str, b: str) -> str:
        """Divides in doubles, which are exact for 32 bits, are vectorised and never trap."""
        integers, doubles = self._types[INT], f"<{self._lanes} x double>"
        a, b = (self._assign(f"{sign}itofp {integers} {x} to {doubles}") for x in (a, b))
        return self._assign(
            f"fpto{sign}i {doubles} {self._assign(f'fdiv {doubles} {a}, {b}')} to {integers}"
        )

    def _call_library(self, name: str, args: Sequence[str]) -> str:
        """Calls a function of the C library once for each lane."""
        vector, result = self._types[FLOAT], "poison"
        for lane in range(self._lanes):
            scalars = (self._assign(f"extractelement {vector} {arg}, i32 {lane}") for arg in args)
            value = self._assign(f"call float @{name}({', '.join(f'float {x}' for x in scalars)})")
            result = self._assign(f"insertelement {vector} {result}, float {value}, i32 {lane}")
        return result

    def _value(self, node: Node) -> str:
        """Returns a node's operand: a constant, a value of this phase, or a load from its slot."""
        if node.op != "const":
            return self._values.get(node) or self._load(self._slots.by_node[node], node.kind)
        if node.kind == INT:
            return f"splat (i32 {node.value})"
        return _float_constant(node.value)

    def _select(self, condition: str, kind: str, yes: str, no: str) -> str:
        vector = self._types[kind]
        return self._assign(
            f"select {self._types['i1']} {condition}, {vector} {yes}, {vector} {no}"
        )

    def _is_set(self, mask: str) -> str:
        return self._assign(f"icmp slt {self._types[INT]} {mask}, zeroinitializer")

    def _among_active(self, condition: str) -> str:
        return self._assign(f"and {self._types['i1']} {condition}, {self._active}")

    def _any(self, condition: str) -> str:
        return self._assign(
            f"call i1 @llvm.vector.reduce.or.v{self._lanes}i1({self._types['i1']} {condition})"
        )

    def _address(self, slot: int | str) -> str:
        return self._assign(f"getelementptr {self._types[INT]}, ptr %buffer, i32 {slot}")

    def _load(self, slot: int, kind: str) -> str:
        self.reads.update({slot} - self.writes)
        return self._assign(f"load {self._types[kind]}, ptr {self._address(slot)}, align 32")

    def _store(self, slot: int, kind: str, value: str) -> None:
        self.writes.add(slot)
        self._lines.append(
            f"store {self._types[kind]} {value}, ptr {self._address(slot)}, align 32"
        )

    def _jump_to_new_block(self) -> str:
        label = self._new_name()
        self._lines.append(f"br label {label}")
        self._begin_block(label)
        return label

    def _begin_block(self, label: str) -> None:
        self._label = label[1:]
        self._lines.append(f"{self._label}:")

    def _assign(self, instruction: str) -> str:
        """Adds an instruction, and returns the name of its result."""
        name = self._new_name()
        self._lines.append(f"{name} = {instruction}")
        return name

    def _new_name(self) -> str:
        return f"%v{next(self._names)}"
