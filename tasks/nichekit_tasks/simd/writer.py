"""Writes the nodes of a schedule as LLVM instructions, for a CPU and for a GPU alike.

Every value is a vector with one individual in each lane. A GPU's thread has one lane.
"""

import abc
import itertools
import struct
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from nichekit_tasks.simd.graph import Loop, Node, all_constant
from nichekit_tasks.simd.operations import FLOAT, INT, LIBRARY, LIBRARY_ARGUMENTS, OPERATIONS
from nichekit_tasks.simd.schedule import Schedule
from nichekit_tasks.simd.slots import Slots

# Each iteration of a while loop adds this to the guard, which overflows after 2^22 of them. So a
# loop that a wrong value keeps going ends, even if the watched node is computed only after it.
_GUARD_INCREMENT = 2.0**106


def library_declarations() -> list[str]:
    """Returns the lines of LLVM that declare the C library's functions."""
    return [
        f"declare float @{name}({', '.join(['float'] * count)})"
        for name, count in LIBRARY_ARGUMENTS.items()
    ]


def _float_constant(value: float) -> str:
    return f"splat (float 0x{struct.pack('>d', value).hex()})"


class LoopHead(NamedTuple):
    """A loop's first block, whose phi instructions are written once its body is known."""

    label: str
    step: str
    guard: str
    carries: list[str]
    kinds: list[str]  # of the carries
    starts: list[str]  # of the guard and of the carries
    entered_from: str
    line: int  # where the phi instructions go


class Writer(abc.ABC):
    """Writes one function. Its methods add lines of LLVM, and pass values around as LLVM operands.

    A subclass says where the slots are in memory, and how a while loop ends. `reads` and `writes`
    collect the slots that the function uses. Without `fused`, an fma is written as two operations.

    The *guard* is a float that stops being finite when a watched node does. The individual is then
    computed again by code that assumes nothing (see `simplify.py`).
    """

    def __init__(self, schedule: Schedule, slots: Slots, lanes: int, fused: bool) -> None:
        self.reads, self.writes = set[int](), set[int]()
        self._schedule, self._slots, self._lanes, self._fused = schedule, slots, lanes, fused
        self._types = {kind: f"<{lanes} x {kind}>" for kind in (FLOAT, INT, "i1")}
        self._placeholders = {"F": self._types[FLOAT], "I": self._types[INT], "N": lanes}
        self._align = f"align {min(32, 4 * lanes)}"
        self._lines: list[str] = []
        self._values: dict[Node, str] = {}
        self._names, self._label = itertools.count(), "entry"
        self._guard = "zeroinitializer"

    @abc.abstractmethod
    def _address(self, slot: int | str) -> str:
        """Returns a pointer to a slot, which is a number or an LLVM operand."""

    @abc.abstractmethod
    def _load_each(self, kind: str, slots: str) -> str:
        """Loads each lane's value from its own slot, out of a vector of slots."""

    @abc.abstractmethod
    def _write_inner_while(self, loop: Loop) -> list[str]:
        """Writes a while loop, and returns the last values of its carries."""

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
        block = self._schedule.blocks[loop.scope]
        last = self._write_counted_loop(loop) if loop.length else self._write_inner_while(loop)
        self._write_steps(block.after)
        carried = {carry.value[1]: value for carry, value in zip(block.carries, last, strict=True)}
        for result in block.results:
            self._values[result] = carried.get(result.value) or self._value(
                loop.nexts[result.value]
            )

    def _write_counted_loop(self, loop: Loop) -> list[str]:
        """Writes a loop of a known length, and returns the last values of its carries."""
        block, head = self._schedule.blocks[loop.scope], self._begin_loop(loop)
        self._read_slices(loop, head.step)
        self._write_steps(block.carries + block.slices + block.steps)
        nexts = self._next_values(loop)
        self._write_records(loop, head.step)
        next_step = self._close_head(head, nexts)
        self._repeat_if(self._assign(f"icmp ult i32 {next_step}, {loop.length}"), head.label)
        return nexts

    def _begin_loop(self, loop: Loop) -> LoopHead:
        """Begins a loop's first block, in which the guard and the carries get new names."""
        carries = self._schedule.blocks[loop.scope].carries
        starts = [self._guard, *(self._value(loop.starts[carry.value[1]]) for carry in carries)]
        entered_from, label, step = self._label, self._jump_to_new_block(), self._new_name()
        self._guard, current = self._new_name(), [self._new_name() for _ in carries]
        self._values.update(zip(carries, current, strict=True))
        kinds = [carry.kind for carry in carries]
        return LoopHead(
            label, step, self._guard, current, kinds, starts, entered_from, len(self._lines)
        )

    def _next_values(self, loop: Loop) -> list[str]:
        carries = self._schedule.blocks[loop.scope].carries
        return [self._value(loop.nexts[carry.value[1]]) for carry in carries]

    def _close_head(self, head: LoopHead, nexts: Sequence[str]) -> str:
        """Gives the head the values that this block jumps back with. Returns the next step."""
        next_step = self._assign(f"add i32 {head.step}, 1")
        self._lines[head.line : head.line] = [
            f"{name} = phi {kind} [{start}, %{head.entered_from}], [{value}, %{self._label}]"
            for name, kind, start, value in zip(
                [head.step, head.guard, *head.carries],
                [INT, *(self._types[kind] for kind in (FLOAT, *head.kinds))],
                ["0", *head.starts],
                [next_step, self._guard, *nexts],
                strict=True,
            )
        ]
        return next_step

    def _repeat_if(self, condition: str, label: str) -> None:
        done = self._new_name()
        self._lines.append(f"br i1 {condition}, label {label}, label {done}")
        self._begin_block(done)

    def _guard_condition(self, condition: str) -> str:
        """Returns a loop's condition, cleared in the lanes whose guard is no longer finite.

        Those individuals will be computed again, and must not loop on a wrong value.
        """
        if not self._schedule.watched:
            return condition
        self._guard = self._operation("fadd", FLOAT, self._guard, _float_constant(_GUARD_INCREMENT))
        return self._operation("and", INT, condition, self._guard_is_finite())

    def _guard_is_finite(self) -> str:
        return self._operation("flt", INT, self._guard, _float_constant(np.inf))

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
            self._values[node] = self._assign(
                f"load {vector}, ptr {self._address(slot)}, {self._align}"
            )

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
        return self._load_each(node.kind, slots)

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
            self._lines.append(
                f"store {self._types[node.kind]} {value}, ptr {address}, {self._align}"
            )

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

    def _load(self, slot: int, kind: str) -> str:
        self.reads.update({slot} - self.writes)
        return self._assign(f"load {self._types[kind]}, ptr {self._address(slot)}, {self._align}")

    def _store(self, slot: int, kind: str, value: str) -> None:
        self.writes.add(slot)
        self._lines.append(
            f"store {self._types[kind]} {value}, ptr {self._address(slot)}, {self._align}"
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
