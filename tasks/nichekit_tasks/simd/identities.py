"""Simplifies single operations by algebraic identities, as the graph makes each node.

These rewrites give XLA's result for every value, NaN and infinities included. Only the sign of a
zero can change: x + 0 is x even if x is -0. A commutative operation arrives with any constant as
its second argument.
"""

import math
from typing import Any

Node = Any  # `graph` defines it, and calls these rules as it makes each one

_NEUTRAL = {"fadd": 0, "fsub": 0, "fmul": 1, "add": 0, "sub": 0, "mul": 1, "sdiv": 1, "udiv": 1}
_NEUTRAL |= {"and": -1, "or": 0, "xor": 0, "shl": 0, "lshr": 0, "ashr": 0}
_ABSORBING = {"mul": 0, "and": 0, "or": -1}


def simpler_node(op: str, args: tuple[Node, ...]) -> Node | None:
    """Returns a simpler node that equals `op` of these arguments, or None if no rule applies."""
    if op == "select":
        return _simplify_select(*args)
    a, b = args[0], args[-1]
    if op in _NEUTRAL and b.is_constant(_NEUTRAL[op]):
        return a
    if op in _ABSORBING and b.is_constant(_ABSORBING[op]):
        return b
    varying = [arg for arg in args if arg.op != "const"]
    if len(varying) == 1 and _is_choice_of_constants(choice := varying[0]):
        mask, *options = choice.args
        make = choice.graph.make
        return mask.choose(
            *(make(op, *(x if arg is choice else arg for arg in args)) for x in options)
        )
    return _simplify_signs(op, a, b) or _simplify_masks(op, a, b)


def _is_choice_of_constants(node: Node) -> bool:
    return node.op == "select" and node.args[1].op == node.args[2].op == "const"


def _simplify_select(mask: Node, yes: Node, no: Node) -> Node | None:
    if mask.op == "const":
        return yes if mask.value else no
    if yes is no:
        return yes
    if mask.op == "xor" and mask.args[1].is_constant(-1):
        return mask.args[0].choose(no, yes)
    if yes.op == "select" and yes.args[0] is mask:
        return mask.choose(yes.args[1], no)
    if no.op == "select" and no.args[0] is mask:
        return mask.choose(yes, no.args[2])
    if yes.kind == mask.kind and yes.op == no.op == "const" and {yes.value, no.value} == {0, -1}:
        return mask if yes.value else ~mask
    return None


def _simplify_signs(op: str, a: Node, b: Node) -> Node | None:
    """Moves negations outward, until a sum absorbs them. More products then turn out equal."""
    match op:
        case "fneg" if a.op == "fneg":
            return a.args[0]
        case "fabs" if a.op in ("fneg", "fabs"):
            return abs(a.args[0])
        case "fmul" | "fdiv" if a.op == "fneg":
            return -a.args[0].apply(op, b)
        case "fmul" | "fdiv" if b.op == "fneg" or (b.op == "const" and b.value < 0):
            return -a.apply(op, -b)
        case "fdiv" if b.op == "const" and 1e-37 < b.value < 1e37:  # as XLA does
            return a * (1 / b.value)
        case "fadd" if b.op == "fneg":
            return a - b.args[0]
        case "fadd" if a.op == "fneg":
            return b - a.args[0]
        case "fsub" if b.op == "fneg":
            return a + b.args[0]
        case "fsub" if a.is_constant(0):
            return -b
    return None


def _simplify_masks(op: str, a: Node, b: Node) -> Node | None:
    match op:
        case "and" | "or" if a is b:
            return a
        case "xor" if a.op == "xor" and a.args[1] is b:
            return a.args[0]
        case "or":  # `isclose(x, 0)` asks whether x is 0, and also whether it is small
            for zero, small in ((a, b), (b, a)):
                if zero.op == "feq" and zero.args[1].is_constant(0) and small.op == "fle":
                    size, limit = small.args
                    positive = limit.op == "const" and 0 <= limit.value < math.inf
                    if positive and size is abs(zero.args[0]):
                        return small
    return None
