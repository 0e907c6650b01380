"""Writes a schedule as LLVM: one vector instruction for each node.

The function is cut into phases. Each outermost while loop is one, so that a lane whose loop has
ended can take another individual, and so is each stretch between those.
"""

import itertools
import struct
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from nichekit_tasks.simd.graph import Loop, Node, is_fixed
from nichekit_tasks.simd.operations import FLOAT, INT, LIBRARY, OPERATIONS
from nichekit_tasks.simd.schedule import Schedule
from nichekit_tasks.simd.slots import Slots

# The lane's individual or -1; not finite if a suspect was not; set while a phase has work to do;
# set from outside to end the work.
OWNER, DOUBT, PENDING, STOP, FIRST_INPUT = range(5)
# Each iteration of a while loop adds this to the doubt, which overflows after 2^22 of them. So a
# loop that a wrong value keeps going ends, even if the suspect is computed only after it.
_TOLL = 2.0**106


class Phase(NamedTuple):
    reads: list[int]
    writes: list[int]
    running: int  # the slot that is set while the lane's individual needs another call


class Layout(NamedTuple):
    lanes: int
    row: list[int]  # the bits that each slot starts with
    outputs: list[int]
    phases: list[Phase]


def emit(schedule: Schedule, lanes: int, fused: bool) -> tuple[str, Layout]:
    """The functions `phase0`, `phase1`, ... of a buffer. Without `fused`, fma is two operations."""
    slots = Slots(schedule)
    stretches: list[list[Node]] = [[]]
    for node in schedule.blocks[0].steps:
        stretches += [[node], []] if _is_while(node) else []
        stretches[-1] += [] if _is_while(node) else [node]
    slots.share(stretches)
    writers = [_Writer(schedule, slots, lanes, fused) for _ in stretches]
    for number, (writer, stretch) in enumerate(zip(writers, stretches, strict=True)):
        if number % 2:
            writer.outermost_while(stretch[0].value)
        else:
            following = stretches[number + 1][0].value if number + 1 < len(stretches) else None
            writer.stretch([*schedule.inputs * (number == 0), *stretch], following)
    outputs = [slots.of(node) for node in schedule.outputs]
    phases, wanted = [], {*outputs, DOUBT}
    for writer in writers[::-1]:
        reads = sorted(writer.reads - {OWNER} | {writer.running})
        phases.append(Phase(reads, sorted(writer.writes & wanted), writer.running))
        wanted |= writer.reads
    text = "\n".join(
        [*slots.declarations(), *(w.function(f"phase{n}") for n, w in enumerate(writers))]
    )
    text += "".join(
        f"\ndeclare float @{name}({', '.join(['float'] * (1 + (name == 'powf')))})"
        for name in LIBRARY
    )
    return text, Layout(lanes, slots.row, outputs, phases[::-1])


def _float(value: float) -> str:
    return f"splat (float 0x{struct.pack('>d', value).hex()})"


def _is_while(node: Node) -> bool:
    return node.op == "loop" and node.value.length is None


class _Writer:
    """Writes one phase."""

    def __init__(self, schedule: Schedule, slots: Slots, lanes: int, fused: bool) -> None:
        self.reads, self.writes, self.running = set[int](), set[int](), PENDING
        self._schedule, self._slots, self._lanes, self._fused = schedule, slots, lanes, fused
        self._types = {kind: f"<{lanes} x {kind}>" for kind in (FLOAT, INT, "i1")}
        self._spelling = {"F": self._types[FLOAT], "I": self._types[INT], "N": lanes}
        self._lines: list[str] = []
        self._values: dict[Node, str] = {}
        self._names, self._label = itertools.count(), "entry"
        owner = self._load(OWNER, INT)
        self._active = self._say(f"icmp sgt {self._types[INT]} {owner}, splat (i32 -1)")
        self._doubt = self._load(DOUBT, FLOAT)

    def function(self, name: str) -> str:
        body = "\n".join(self._lines)
        return (
            f"define void @{name}(ptr noalias align 64 %buffer) #0 {{\nentry:\n{body}\nret void\n}}"
        )

    def stretch(self, steps: Sequence[Node], following: Loop | None) -> None:
        self._steps(steps)
        if following:
            for carry in self._schedule.blocks[following.scope].carries:
                start = self._value(following.starts[carry.value[1]])
                self._store(self._slots.of(carry), carry.kind, start)
        self._store(DOUBT, FLOAT, self._doubt)
        self._store(PENDING, INT, "zeroinitializer")
        self.writes.remove(PENDING)

    def outermost_while(self, loop: Loop) -> None:
        """Iterates until one lane's individual is done. Its carries stay in their slots."""
        block, self.running = self._schedule.blocks[loop.scope], self._slots.of(loop.carries[0])
        top = self._enter()
        self._doubt = self._load(DOUBT, FLOAT)
        self.reads.update(map(self._slots.of, block.carries))
        self._steps(block.carries + block.steps)
        nexts = [self._value(loop.nexts[carry.value[1]]) for carry in block.carries]
        nexts[0] = self._unless_in_doubt(nexts[0])
        for carry, value in zip(block.carries, nexts, strict=True):
            self._store(self._slots.of(carry), carry.kind, value)
        self._store(DOUBT, FLOAT, self._doubt)
        ended = self._say(f"icmp eq {self._types[INT]} {nexts[0]}, zeroinitializer")
        done, leave = self._name(), self._any(self._among_active(ended))
        leave = self._say(f"or i1 {leave}, {self._stop('ne')}")
        self._lines += [f"br i1 {leave}, label {done}, label {top}"]
        self._begin(done)

    def _steps(self, steps: Sequence[Node]) -> None:
        for node in steps:
            if node.op == "loop":
                self._inner_loop(node.value)
                continue
            if node.op in OPERATIONS or node.op == "select":
                self._values[node] = self._operation(
                    node.op, node.kind, *map(self._value, node.args)
                )
            elif node.op == "pick":
                self._values[node] = self._pick(node)
            if node in self._values and node in self._slots.homes:
                self._store(self._slots.homes[node], node.kind, self._values[node])
            if node in self._schedule.watched:
                self._doubt = self._operation(
                    "fma", FLOAT, self._value(node), "zeroinitializer", self._doubt
                )

    def _inner_loop(self, loop: Loop) -> None:
        """A loop that all lanes go through together."""
        block = self._schedule.blocks[loop.scope]
        kinds = [FLOAT, *(carry.kind for carry in block.carries)]
        starts = [self._doubt, *(self._value(loop.starts[c.value[1]]) for c in block.carries)]
        before, top, step = self._label, self._enter(), self._name()
        now, phis = [self._name() for _ in starts], len(self._lines)
        self._doubt, around = now[0], self._active
        self._values.update(zip(block.carries, now[1:], strict=True))
        if loop.length:
            self._read_slices(loop, step)
        else:
            self._active = self._among_active(self._is_set(now[1]))
        self._steps(block.carries + block.slices + block.steps)
        nexts = [self._doubt, *(self._value(loop.nexts[c.value[1]]) for c in block.carries)]
        following = self._say(f"add i32 {step}, 1")
        if loop.length:
            self._write_records(loop, step)
            again = self._say(f"icmp ult i32 {following}, {loop.length}")
        else:  # a lane whose loop has ended keeps its values
            nexts[1] = self._unless_in_doubt(nexts[1])
            nexts[0] = self._doubt
            nexts = [
                self._select(self._active, *each) for each in zip(kinds, nexts, now, strict=True)
            ]
            self._active = around
            again = self._any(self._among_active(self._is_set(nexts[1])))
            again = self._say(f"and i1 {again}, {self._stop('eq')}")
        types = [INT, *(self._types[kind] for kind in kinds)]
        self._lines[phis:phis] = [
            f"{name} = phi {kind} [{start}, %{before}], [{value}, %{self._label}]"
            for name, kind, start, value in zip(
                [step, *now], types, ["0", *starts], [following, *nexts], strict=True
            )
        ]
        done, self._doubt = self._name(), nexts[0]
        self._lines.append(f"br i1 {again}, label {top}, label {done}")
        self._begin(done)
        self._steps(block.after)
        carried = {
            carry.value[1]: value for carry, value in zip(block.carries, nexts[1:], strict=True)
        }
        for result in block.results:
            self._values[result] = carried.get(result.value) or self._value(
                loop.nexts[result.value]
            )

    def _unless_in_doubt(self, going_on: str) -> str:
        """Whoever is in doubt will be computed again, and must not wait for a wrong value."""
        if not self._schedule.watched:
            return going_on
        self._doubt = self._operation("fadd", FLOAT, self._doubt, _float(_TOLL))
        return self._operation(
            "and", INT, going_on, self._operation("flt", INT, self._doubt, _float(np.inf))
        )

    def _stop(self, comparison: str) -> str:
        flag = self._say(f"load volatile i32, ptr {self._address(STOP)}")
        return self._say(f"icmp {comparison} i32 {flag}, 0")

    def _read_slices(self, loop: Loop, step: str) -> None:
        for node in self._schedule.blocks[loop.scope].slices:
            column, vector = loop.columns[node.value[1]], self._types[node.kind]
            if is_fixed(column):
                value = self._entry(column, node.kind, step)
                self._values[node] = self._everywhere(node.kind, value)
                continue
            if (spacing := self._spacing(column)) is None:
                slot = self._entry(column, INT, step)
            else:
                slot = self._say(
                    f"add i32 {self._say(f'mul i32 {step}, {spacing[1]}')}, {spacing[0]}"
                )
            self._values[node] = self._say(f"load {vector}, ptr {self._address(slot)}, align 32")

    def _pick(self, node: Node) -> str:
        entries, index = node.args[0].args, self._value(node.args[1])
        if is_fixed(entries):
            return self._gather(node.kind, self._slots.table(entries), index)
        if (spacing := self._spacing(entries)) is None:
            slots = self._gather(INT, self._slots.table(entries), index)
        else:
            slots = self._operation("mul", INT, index, f"splat (i32 {spacing[1]})")
            slots = self._operation("add", INT, slots, f"splat (i32 {spacing[0]})")
        words = self._operation("mul", INT, slots, f"splat (i32 {self._lanes})")
        lanes = ", ".join(f"i32 {lane}" for lane in range(self._lanes))
        return self._gather(node.kind, "%buffer", self._operation("add", INT, words, f"<{lanes}>"))

    def _spacing(self, entries: Sequence[Node]) -> tuple[int, int] | None:
        """Notes that their slots are read. Gives the first and the step, if those are even."""
        slots = [self._slots.of(node) for node in entries]
        self.reads.update(set(slots) - self.writes)
        steps = {after - before for before, after in itertools.pairwise(slots)}
        return (slots[0], steps.pop()) if len(steps) == 1 else None

    def _entry(self, entries: Sequence[Node], kind: str, index: str) -> str:
        address = self._say(f"getelementptr i32, ptr {self._slots.table(entries)}, i32 {index}")
        return self._say(f"load {kind}, ptr {address}")

    def _everywhere(self, kind: str, value: str) -> str:
        vector = self._types[kind]
        first = self._say(f"insertelement {vector} poison, {kind} {value}, i32 0")
        return self._say(
            f"shufflevector {vector} {first}, {vector} poison, {self._types[INT]} zeroinitializer"
        )

    def _gather(self, kind: str, base: str, indices: str) -> str:
        vector, name = self._types[kind], f"v{self._lanes}{'f32' if kind == FLOAT else INT}"
        addresses = self._say(f"getelementptr i32, ptr {base}, {self._types[INT]} {indices}")
        return self._say(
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
            address, value = self._address(self._say(f"add i32 {step}, {first}")), self._value(node)
            self._lines.append(f"store {self._types[node.kind]} {value}, ptr {address}, align 32")

    def _operation(self, op: str, kind: str, *args: str) -> str:
        if op == "select":
            return self._select(self._is_set(args[0]), kind, *args[1:])
        if op == "fma" and not self._fused:
            return self._operation("fadd", kind, self._operation("fmul", kind, *args[:2]), args[2])
        if op in LIBRARY:
            return self._lane_by_lane(op, args)
        if op in ("sdiv", "udiv") and not args[1].startswith("splat"):
            return self._quotient(op[0], *args)
        code = OPERATIONS[op].code
        value = self._say(code.format(*args, **self._spelling))
        if op == "fptosi":
            return self._saturated(args[0], value)
        # Kept as narrow booleans, masks would be packed and unpacked at every loop.
        compares = code.startswith(("fcmp", "icmp"))
        return (
            self._say(f"sext {self._types['i1']} {value} to {self._types[INT]}")
            if compares
            else value
        )

    def _saturated(self, given: str, whole: str) -> str:
        """LLVM's own saturating conversion works on one lane at a time."""
        for test, edge, value in (("oge", 1, 2**31 - 1), ("olt", -1, -(2**31)), ("uno", 0, 0)):
            beyond = self._say(
                f"fcmp {test} {self._types[FLOAT]} {given}, {_float(edge * 2.0**31)}"
            )
            whole = self._select(beyond, INT, f"splat (i32 {value})", whole)
        return whole

    def _quotient(self, sign: str, a: str, b: str) -> str:
        """In doubles, which are exact for 32 bits, have vector instructions and never trap."""
        whole, wide = self._types[INT], f"<{self._lanes} x double>"
        a, b = (self._say(f"{sign}itofp {whole} {x} to {wide}") for x in (a, b))
        return self._say(f"fpto{sign}i {wide} {self._say(f'fdiv {wide} {a}, {b}')} to {whole}")

    def _lane_by_lane(self, name: str, args: Sequence[str]) -> str:
        vector, result = self._types[FLOAT], "poison"
        for lane in range(self._lanes):
            own = (self._say(f"extractelement {vector} {arg}, i32 {lane}") for arg in args)
            value = self._say(f"call float @{name}({', '.join(f'float {x}' for x in own)})")
            result = self._say(f"insertelement {vector} {result}, float {value}, i32 {lane}")
        return result

    def _value(self, node: Node) -> str:
        if node.op != "const":
            return self._values.get(node) or self._load(self._slots.homes[node], node.kind)
        if node.kind == INT:
            return f"splat (i32 {node.value})"
        return _float(node.value)

    def _select(self, condition: str, kind: str, yes: str, no: str) -> str:
        vector = self._types[kind]
        return self._say(f"select {self._types['i1']} {condition}, {vector} {yes}, {vector} {no}")

    def _is_set(self, mask: str) -> str:
        return self._say(f"icmp slt {self._types[INT]} {mask}, zeroinitializer")

    def _among_active(self, condition: str) -> str:
        return self._say(f"and {self._types['i1']} {condition}, {self._active}")

    def _any(self, condition: str) -> str:
        return self._say(
            f"call i1 @llvm.vector.reduce.or.v{self._lanes}i1({self._types['i1']} {condition})"
        )

    def _address(self, slot: int | str) -> str:
        return self._say(f"getelementptr {self._types[INT]}, ptr %buffer, i32 {slot}")

    def _load(self, slot: int, kind: str) -> str:
        self.reads.update({slot} - self.writes)
        return self._say(f"load {self._types[kind]}, ptr {self._address(slot)}, align 32")

    def _store(self, slot: int, kind: str, value: str) -> None:
        self.writes.add(slot)
        self._lines.append(
            f"store {self._types[kind]} {value}, ptr {self._address(slot)}, align 32"
        )

    def _enter(self) -> str:
        label = self._name()
        self._lines.append(f"br label {label}")
        self._begin(label)
        return label

    def _begin(self, label: str) -> None:
        self._label = label[1:]
        self._lines.append(f"{self._label}:")

    def _say(self, instruction: str) -> str:
        name = self._name()
        self._lines.append(f"{name} = {instruction}")
        return name

    def _name(self) -> str:
        return f"%v{next(self._names)}"
