"""Decides whether a run uses a kernel on its card: only if that agrees with XLA, and is faster."""

import contextlib
import functools
import hashlib
import json
import logging
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from nichekit import kit
from nichekit_tasks.simd import cache, check, words
from nichekit_tasks.simd.cuda import emit, launch, ptx, trial
from nichekit_tasks.simd.kernel import graph_of
from nichekit_tasks.simd.operations import Unsupported, why_compiling_failed
from nichekit_tasks.simd.scalars.values import is_key

_log = logging.getLogger("nichekit")
_KERNEL, _XLA = "kernel", "xla"  # the choices, as run.json has them
# The two round differently, so one choice must serve every batch. It is made at the default size.
_TIMED_BATCH = 256
_MADE_UP_LIMIT = 1000  # a loop might never end on arguments that we have made up


class Card(NamedTuple):
    """The device on which kernels are tried."""

    platform: str  # as `jax.export` calls it
    description: str  # of the model and its driver
    number: int = 0  # among this machine's devices


class Choice(NamedTuple):
    """The kernel to launch, or None for XLA. The `reason` is empty if there is none to give."""

    code: launch.Code | None
    reason: str = ""


class _Verdict(NamedTuple):
    fault: str = ""
    times_as_slow: float | None = None  # as XLA, if it was timed


_verdicts: dict[str, _Verdict] = {}


def present_card() -> Card | None:
    """The card that this process computes on. It has none if it only lowers a program for CUDA."""
    if jax.default_backend() != "gpu":
        return None
    devices, default = jax.local_devices(), jax.config.values["jax_default_device"]
    index = devices.index(default) if default in devices else 0  # a sweep's worker has its own
    device = devices[index]
    return Card("cuda", f"{device.device_kind} {device.client.platform_version}", index)


class Candidate:
    """One function's kernel, and the means to try it.

    `samples` returns arguments for the function, or none. `rival` is the batched function in XLA.
    """

    def __init__(
        self,
        closed: Any,
        samples: Callable[[], list[Array]],
        rival: Callable[..., Sequence[Array]],
    ) -> None:
        self._closed, self._samples, self._rival = closed, samples, rival
        self._graph = graph_of(closed)
        self._choice_name = f"simd-{cache.graph_digest(self._graph)}"
        self._name = f"nichekit_cuda_{cache.digest(self._graph)}"

    def choose(self, even_if_slower: bool) -> Choice:
        """Decides between the kernel and XLA, and records that with the run."""
        card, earlier = present_card(), kit.earlier_choice(self._choice_name)
        if card and earlier == _XLA:
            return Choice(None)
        must_win = not (even_if_slower or earlier == _KERNEL)
        try:
            code = self._code
            reason, times_as_slow = self._verdict(card, timed=must_win) if card else _Verdict()
        except Exception as error:
            code, reason, times_as_slow = None, why_compiling_failed(error), None
        if reason and earlier == _KERNEL:
            reason += (
                ". The run began with the engine, so it will not go on exactly as it would have"
            )
        elif must_win and times_as_slow and times_as_slow > 1:
            reason = f"its kernel took {times_as_slow:.2g} times as long"
        if card:
            kit.record_choice(self._choice_name, _XLA if reason else _KERNEL)
        return Choice(None if reason else code, reason)

    @functools.cached_property
    def _code(self) -> launch.Code:
        if stored := cache.read(self._name).get("code"):
            return launch.Code(*json.loads(stored))
        code = ptx.compile_to_ptx(emit.emit(self._graph))
        cache.write(self._name, {"code": json.dumps(code).encode()})
        return code

    def _verdict(self, card: Card, timed: bool) -> _Verdict:
        """The trial's outcome. A crash is not kept in the cache, since its cause may pass."""
        name = f"{self._name}-{hashlib.sha256(card.description.encode()).hexdigest()[:16]}"
        if name not in _verdicts and (stored := cache.read(name).get("verdict")):
            _verdicts[name] = _Verdict(*json.loads(stored))
        known = _verdicts.get(name)
        if not known or (timed and not known.fault and known.times_as_slow is None):
            _log.info("A new kernel is being tried on this GPU.")
            try:
                _verdicts[name] = self._try_on(card, timed)
                cache.write(name, {"verdict": json.dumps(_verdicts[name]).encode()})
            except Unsupported as error:
                _verdicts[name] = _Verdict(str(error))
            except Exception as error:
                _verdicts[name] = _Verdict(f"its trial failed with {error!r:.200}")
        return _verdicts[name]

    def _try_on(self, card: Card, timed: bool) -> _Verdict:
        closed, samples = self._closed, self._samples()
        rival, timed_limit = self._rival, check.NO_LIMIT
        if not samples:
            samples, timed_limit = _made_up(closed.in_avals), _MADE_UP_LIMIT
            rival = jax.vmap(check.with_loop_limit(closed, jnp.int32(timed_limit)))
        rows, xla_outputs = _reference(closed, samples)
        batch = np.resize(rows, (_TIMED_BATCH, rows.shape[1]))
        exported = b""
        if timed:
            on_rows = jax.jit(lambda x: words.pack(rival(*words.unpack(x, closed.in_avals))))
            exported = bytes(
                jax.export.export(on_rows, platforms=[card.platform])(batch).serialize()
            )
        job = trial.Job(self._code, batch, check.limits(closed), timed_limit, exported, card.number)
        report = trial.run_in_child(job)
        for by_limit in report.outputs:
            firsts = [outputs[: len(rows)] for outputs in by_limit]
            for outputs, first in zip(by_limit, firsts, strict=True):
                if not np.array_equal(outputs, np.resize(first, outputs.shape)):
                    return _Verdict("its threads give different results for the same individual")
            ours = [words.unpack_like_reference(first, xla_outputs) for first in firsts]
            if fault := check.mismatch(ours, xla_outputs):
                return _Verdict(fault)
        return _Verdict(times_as_slow=report.seconds / report.rival_seconds if timed else None)


def _reference(closed: Any, samples: list[Array]) -> tuple[np.ndarray, list[np.ndarray]]:
    """The samples' rows, and XLA's outputs. A GPU would round a product's factors to 10 bits."""
    with contextlib.suppress(RuntimeError):  # JAX has been told to start no CPU
        samples = jax.device_put(samples, jax.local_devices(backend="cpu")[0])
    both = check.run_once(lambda x: (words.pack(x), check.reference(closed, x)), samples)
    return jax.device_get(both)


def _made_up(avals: Sequence[Any]) -> list[Array]:
    """Arguments for a function that has no example: floats in 0..1, integers 0 and 1, and keys."""
    random = np.random.default_rng(0)

    def batch(aval: Any) -> Array:
        shape = (check.SAMPLES, *aval.shape)
        if is_key(aval.dtype):
            return jax.random.split(jax.random.key(0), shape)
        values = random.random(shape)
        return jnp.asarray(values if aval.dtype.kind == "f" else values.round(), aval.dtype)

    return [batch(aval) for aval in avals]
