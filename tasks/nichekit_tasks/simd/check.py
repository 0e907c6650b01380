"""Checks the engine's compiled code by comparing its results with XLA's on real inputs.

A simulator is chaotic: two correct programs diverge within an episode. So every long loop takes a
limit on its iterations, and results are compared at a few short limits. XLA also runs with its
inputs and carries nudged by a tiny factor, which shows how far rounding alone can move each result.
"""

import contextlib
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core

from nichekit_tasks.simd import jaxprs

SAMPLES = 16
NO_LIMIT = 2**31 - 1
_LIMITS = (1, 8, 64)
_LONGEST_SHORT_SCAN = 64
_NUDGE = 2.0**-19
_NUDGE_TOLERANCE = 30  # a result may differ by this many times what a nudge moves it
_RELATIVE_TOLERANCE, _ABSOLUTE_TOLERANCE = 1e-4, 1e-6
# The reference runs once, on a few individuals, so nearly all its time is the compiler's.
_QUICK_COMPILE: dict[str, Any] = {
    "xla_backend_optimization_level": 0,
    "xla_cpu_use_fusion_emitters": False,
}


def with_loop_limit(
    closed: Any, limit: Array, nudge: Array | None = None
) -> Callable[..., list[Array]]:
    """Returns the jaxpr as a function whose long loops stop after `limit` iterations.

    With a `nudge`, the carries of those loops are nudged after each iteration.
    """

    def function(*operands: Any) -> list[Array]:
        jaxpr = closed.jaxpr
        values = dict(
            zip((*jaxpr.constvars, *jaxpr.invars), (*closed.consts, *operands), strict=True)
        )

        def fetch(atom: Any) -> Any:
            return atom.val if isinstance(atom, core.Literal) else values[atom]

        for equation in jaxpr.eqns:
            results = _run_equation(
                equation, [fetch(atom) for atom in equation.invars], limit, nudge
            )
            values.update(zip(equation.outvars, results, strict=True))
        return [jnp.asarray(fetch(atom), atom.aval.dtype) for atom in jaxpr.outvars]

    return function


def reference(closed: Any, samples: Sequence[Array]) -> list[Array]:
    """Computes XLA's outputs for the samples, each [limits, 3, samples, ...].

    Along the second axis are the plain result, and the results nudged one way and the other.
    """

    def run_one(limit: Array, nudge: Array, *operands: Array) -> list[Array]:
        outputs = with_loop_limit(closed, limit, nudge)(*_apply_nudge(operands, nudge))
        return [jax.random.key_data(x) if _is_key(x) else x for x in outputs]

    count = len(samples[0])
    nudges = jnp.repeat(jnp.array([0, _NUDGE, -_NUDGE]), count)
    rows = [jnp.concatenate([x] * 3) for x in samples]
    batched = jax.vmap(run_one, (None, *[0] * (1 + len(rows))))
    outputs = lax.map(lambda limit: batched(limit, nudges, *rows), jnp.array(limits(closed)))
    return [x.reshape(len(x), 3, count, *x.shape[2:]) for x in outputs]


def run_once(function: Callable[..., Any], *args: Any) -> Any:
    """Calls the function through code that is quick to compile and slow to run."""
    lowered = jax.jit(function).lower(*args)
    for count in range(len(_QUICK_COMPILE), 0, -1):
        with contextlib.suppress(jax.errors.JaxRuntimeError):  # another XLA may lack an option
            return lowered.compile(dict(list(_QUICK_COMPILE.items())[:count]))(*args)
    return lowered.compile()(*args)


def limits(closed: Any) -> tuple[int, ...]:
    """Returns the iteration limits at which to compare. One is enough if no loop is long."""
    return _LIMITS if any(map(_holds_long_loop, closed.jaxpr.eqns)) else _LIMITS[:1]


def mismatch(ours: Sequence[Sequence[np.ndarray]], xla_outputs: Sequence[np.ndarray]) -> str:
    """Says how our outputs at each limit differ from `reference`'s. Returns "" if they agree."""
    for level, outputs in enumerate(ours):
        wrong = [
            _wrong_samples(output, np.asarray(xla[level]))
            for output, xla in zip(outputs, xla_outputs, strict=True)
        ]
        count = np.any(wrong, axis=0).sum()
        # Beyond the first limit, a contact may fall in another step for some individuals.
        if count > (len(wrong[0]) // 4 if level else 0):
            return f"its results differ from XLA's for {count} of {len(wrong[0])} individuals"
    return ""


def _wrong_samples(ours: np.ndarray, theirs: np.ndarray) -> np.ndarray:
    """Returns a mask of the samples that are further from XLA's values than rounding explains."""
    floats, width = theirs.dtype.kind == "f", ours[0].size
    ours, (plain, *nudged) = (
        ours.reshape(len(ours), width),
        theirs.reshape(3, len(ours), width).astype(float),
    )
    with np.errstate(invalid="ignore"):
        moved = np.abs(nudged - plain)
        allowed = _NUDGE_TOLERANCE * moved.max((0, 1), where=np.isfinite(moved), initial=0)
        if floats:
            allowed += _ABSOLUTE_TOLERANCE + _RELATIVE_TOLERANCE * np.abs(plain).max(
                where=np.isfinite(plain), initial=0
            )
        right = np.abs(ours - plain) <= allowed
    for xla in (plain, *nudged):
        right |= (ours == xla) | (np.isnan(ours) & np.isnan(xla))
    return ~right.all(1)


def _is_key(x: Any) -> bool:
    return jax.dtypes.issubdtype(x.dtype, jax.dtypes.prng_key)


def _apply_nudge(values: Sequence[Array], nudge: Array | None) -> list[Array]:
    """Multiplies each float by 1 ± `nudge`, with signs that are random but always the same."""
    if nudge is None:
        return list(values)
    signs = np.random.default_rng(0)
    return [
        x * (1 + nudge * signs.choice(np.array([-1, 1], "f4"), x.shape))
        if x.dtype == np.float32
        else x
        for x in values
    ]


def _is_long_loop(equation: Any) -> bool:
    name = equation.primitive.name
    return name == "while" or (name == "scan" and equation.params["length"] > _LONGEST_SHORT_SCAN)


def _holds_long_loop(equation: Any) -> bool:
    inner = (e for jaxpr in core.jaxprs_in_params(equation.params) for e in jaxpr.eqns)
    return _is_long_loop(equation) or any(map(_holds_long_loop, inner))


def _run_equation(
    equation: Any, operands: list[Any], limit: Array, nudge: Array | None
) -> list[Any]:
    """Evaluates one equation, with the `limit` on every long loop that it is or holds."""

    def inner(closed: Any) -> Callable[..., list[Array]]:
        return with_loop_limit(closed, limit, nudge)

    name, params = equation.primitive.name, equation.params
    if not _holds_long_loop(equation):
        return jaxprs.bind(equation, operands)
    if name == "cond":
        return lax.switch(
            operands[0], [inner(branch) for branch in params["branches"]], *operands[1:]
        )
    if name == "while":
        for_test, for_body, starts = jaxprs.while_operands(equation, operands)
        test, body = inner(params["cond_jaxpr"]), inner(params["body_jaxpr"])
        return lax.while_loop(
            lambda c: test(*for_test, *c[1])[0] & (c[0] < limit),
            lambda c: (c[0] + 1, _apply_nudge(body(*for_body, *c[1]), nudge)),
            (0, starts),
        )[1]
    if name == "scan":
        fixed, starts, scanned = jaxprs.scan_operands(equation, operands)

        def step(carry: Any, elements: Any) -> Any:
            done, old = carry
            results = inner(params["jaxpr"])(*fixed, *old, *elements)
            new = results[: len(old)]
            if _is_long_loop(equation):
                pairs = zip(_apply_nudge(new, nudge), old, strict=True)
                new = [lax.select(done < limit, *pair) for pair in pairs]
            return (done + 1, new), results[len(old) :]

        def step_or_repeat(carry: Any, _: Any) -> Any:
            """Repeats the last result beyond the limit. With nothing scanned, it stays the same."""
            before, _ = carry
            after = lax.cond(before[0] <= limit, lambda: step(before, ()), lambda: carry)
            return after, after[1]

        if nudge is not None and _is_long_loop(equation) and not scanned:
            blanks = [jnp.zeros(x.shape, x.dtype) for x in params["jaxpr"].out_avals[len(starts) :]]
            first = (jnp.int32(0), list(starts)), blanks
            ((_, last), _), stacks = lax.scan(
                step_or_repeat, first, None, params["length"], params["reverse"]
            )
            return [*last, *stacks]
        (_, last), stacks = lax.scan(
            step, (0, starts), scanned, params["length"], params["reverse"]
        )
        return [*last, *stacks]
    called = jaxprs.called_by(equation)
    return jaxprs.bind(equation, operands) if called is None else inner(called)(*operands)
