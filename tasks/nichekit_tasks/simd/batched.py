"""Defines `simd.vmap` as a JAX primitive, which compiles when a program is lowered."""

import contextvars
import functools
import logging
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TYPE_CHECKING, Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core
from jax.interpreters import batching, mlir

from nichekit import kit
from nichekit_tasks.simd import check, costs
from nichekit_tasks.simd.operations import Unsupported, why_compiling_failed

if TYPE_CHECKING:
    from nichekit_tasks.simd.cuda.candidate import Candidate
    from nichekit_tasks.simd.cuda.launch import Code
    from nichekit_tasks.simd.kernel import Kernel

T = TypeVar("T")
_log = logging.getLogger("nichekit")


def vmap(
    function: Callable[..., Any],
    *,
    fallback: bool | Callable[..., Any] = True,
    example: Callable[[], Sequence[Any]] | None = None,
    always: bool = False,
) -> "Batched":
    """Maps a function over a batch as `jax.vmap` does, with the same results up to rounding.

    On a CPU it is many times as fast for a small simulator. On an NVIDIA GPU the whole function
    becomes one kernel, if that passes a trial on the card. Like `jax.jit`, it traces the function
    once for each set of shapes and types.

    Args:
        function: A JAX function of one individual. Every argument is mapped over its first axis.
        fallback: What runs where the engine cannot: `jax.vmap(function)`, or a batched function
            of your own. With False, `Unsupported` is raised instead.
        example: Returns a batch of arguments on which to check the compiled code against XLA.
            By default it is checked on the first batch, which under `jit` takes longer to compile.
        always: Uses the engine even where XLA looks faster. So does `fallback=False`.
    """
    return Batched(function, fallback, example, always or not fallback)


class Batched:
    """The batched function that `vmap` returns. `reasons` lists why it has fallen back, if so."""

    def __init__(
        self, function: Callable[..., Any], fallback: Any, example: Any, always: bool
    ) -> None:
        self.function, self.example, self.always = function, example, always
        self.fallback = jax.vmap(function) if fallback is True else fallback
        self.least_speedups = costs.LEAST_SPEEDUPS
        self._calls: dict[Any, _TracedCall] = {}
        self.reasons: list[str] = []

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        leaves, structure = jax.tree.flatten((args, kwargs))
        sizes = {np.shape(leaf)[:1] for leaf in leaves}
        if len(sizes) != 1 or sizes & {(), (0,)}:  # an empty batch, or an error for JAX to raise
            return jax.vmap(self.function)(*args, **kwargs)
        leaves = [jnp.asarray(leaf) for leaf in leaves]
        if jax.config.values["jax_enable_x64"]:
            self.give_up("JAX is in 64-bit mode", jax.default_backend())
            return self.fallback(*args, **kwargs)
        call = self._trace(leaves, structure)
        if call.closed.effects:
            self.give_up("it has side effects", jax.default_backend())
            return self.fallback(*args, **kwargs)
        operands = [lax.broadcast(x, [len(leaves[0])]) for x in call.captured] + leaves
        if not any(isinstance(x, jax.core.Tracer) for x in operands):
            call.samples = call.samples or [x[: check.SAMPLES] for x in operands]
        return jax.tree.unflatten(call.structure_out, call.run(*operands))

    def is_compiled(self, *args: Any) -> bool:
        """Returns whether a call with such arguments runs on the engine, and not the fallback."""
        backend = jax.default_backend()
        if jax.config.values["jax_enable_x64"] or backend not in ("cpu", "gpu"):
            return False
        leaves, structure = jax.tree.flatten((args, {}))
        call = self._trace(leaves, structure)
        if call.closed.effects:
            return False
        return (call.kernel(len(leaves[0])) if backend == "cpu" else call.cuda_code()) is not None

    def give_up(self, reason: str, platform: str = "cpu") -> None:
        """Records why the engine is not used, and warns once. Raises if there is no fallback."""
        name = getattr(self.function, "__name__", "the function")
        if not self.fallback:
            raise Unsupported(f"The SIMD engine cannot run {name}: {reason}.")
        if reason not in self.reasons:
            self.reasons.append(reason)
            if platform == "gpu":
                _log.warning("On this GPU, the SIMD engine leaves %s to XLA: %s.", name, reason)
            elif platform == "cpu" and reason != costs.XLA_IS_FASTER:
                _log.warning("The SIMD engine leaves %s to XLA, which is slower: %s.", name, reason)

    def _trace(self, leaves: Sequence[Array], structure: Any) -> "_TracedCall":
        """Returns the function traced for these arguments' shapes, from the cache if possible."""
        shapes = tuple(_with_shape(jax.typeof(leaf), leaf.shape[1:]) for leaf in leaves)
        call = self._calls.get((structure, shapes)) or _TracedCall(self, structure, shapes)
        if not call.captured:
            self._calls[structure, shapes] = call
        return call


class _TracedCall:
    """The function, traced for one set of shapes.

    The tracers of an outer transformation that it has `captured` become its first operands.
    `samples` are the arguments on which its kernel is checked.
    """

    def __init__(self, owner: Batched, structure: Any, shapes: Sequence[Any]) -> None:
        def flat(*leaves: Array) -> Any:
            args, kwargs = jax.tree.unflatten(structure, leaves)
            return owner.function(*args, **kwargs)

        self._owner, self._structure = owner, structure
        self.samples: list[Array] = []
        self._kernel_or_reason = functools.cache(self._make_kernel)
        self.closed, shapes_out = jax.make_jaxpr(flat, return_shape=True)(*shapes)
        self.structure_out = jax.tree.structure(shapes_out)
        self.captured = [x for x in self.closed.consts if isinstance(x, jax.core.Tracer)]
        if self.captured:
            self.closed = _with_captured_as_operands(self.closed)
        run = jax.custom_jvp(lambda *operands: _primitive.bind(*operands, call=self))
        run.defjvp(lambda operands, tangents: jax.jvp(self._vmap_in_xla, operands, tangents))
        self.run = jax.jit(run)

    def kernel(self, batch: int) -> "Kernel | None":
        """Returns the kernel, checked if there are samples for that. None if it is not to be used.

        One that pays at the usual batch size serves every size. Another may pay at a larger one.
        """
        kernel = _outside_every_trace(lambda: self._kernel_or_reason(costs.BATCH))
        if kernel == costs.XLA_IS_FASTER and batch > costs.BATCH:
            kernel = _outside_every_trace(lambda: self._kernel_or_reason(batch))
        reason = kernel if isinstance(kernel, str) else kernel.fault
        if reason:
            self._owner.give_up(reason)
        return None if reason or isinstance(kernel, str) else kernel

    def cuda_code(self) -> "Code | None":
        """Returns the kernel for an NVIDIA GPU, or None if it cannot be used or is not chosen."""
        candidate = _outside_every_trace(lambda: self._candidate_or_reason)
        if isinstance(candidate, str):
            self._owner.give_up(candidate, "gpu")
            return None
        code, reason = _outside_every_trace(lambda: candidate.choose(self._owner.always))
        if reason or not (code or self._owner.fallback):
            self._owner.give_up(reason or "the run began without it", "gpu")
        return code

    def lower_for_cpu(self, *operands: Array) -> Sequence[Array]:
        """Returns the primitive's results on a CPU: the kernel's, or else the fallback's."""
        if not (kernel := self.kernel(len(operands[0]))):
            return self._fallback(*operands)
        from nichekit_tasks.simd.words import pack, unpack

        def compiled() -> list[Array]:
            shape = jax.ShapeDtypeStruct((len(operands[0]), kernel.width), np.int32)
            (rows,) = kit.foreign_call(kernel.name, kernel.fill, [shape], pack(operands))
            return unpack(rows, self.closed.out_avals)

        if kernel.fault is not None:
            return compiled()
        passed = self._check_at_run_time(kernel, [x[: check.SAMPLES] for x in operands])
        if self._owner.fallback:
            return lax.cond(passed, compiled, lambda: self._fallback(*operands))
        return lax.cond(passed, compiled, lambda: jax.tree.map(jnp.zeros_like, compiled()))

    def lower_for_cuda(self, *operands: Array) -> Sequence[Array]:
        """Returns the primitive's results on an NVIDIA GPU: one kernel's, or the fallback's."""
        if not (code := self.cuda_code()):
            return self._fallback(*operands)
        from nichekit_tasks.simd.cuda import launch
        from nichekit_tasks.simd.words import pack, unpack

        return unpack(launch.run(code, pack(operands)), self.closed.out_avals)

    def lower_for_other_devices(self, *operands: Array) -> Sequence[Array]:
        self._owner.give_up("it needs a CPU or an NVIDIA GPU", "other")
        return self._fallback(*operands)

    @functools.cached_property
    def _candidate_or_reason(self) -> "Candidate | str":
        """The kernel for a GPU, not yet tried on one, or the reason why there is none."""
        try:
            from nichekit_tasks.simd.cuda.candidate import Candidate

            return Candidate(self.closed, self._known_samples, self._fallback)
        except Exception as error:
            return why_compiling_failed(error)

    def _make_kernel(self, batch: int) -> "Kernel | str":
        """The kernel, compiled and checked on any samples, or the reason why there is none."""
        if refusal := kit.foreign_refusal():
            return refusal
        try:
            from nichekit_tasks.simd.kernel import Kernel
            from nichekit_tasks.simd.words import pack

            kernel = Kernel.of(
                self.closed, None if self._owner.always else self._owner.least_speedups, batch
            )
        except Exception as error:
            return why_compiling_failed(error)
        if kernel.fault is None and (samples := self._known_samples()):
            rows, xla_outputs = check.run_once(
                lambda x: (pack(x), check.reference(self.closed, x)), samples
            )
            kernel.compare_with_xla(
                np.asarray(rows), check.limits(self.closed), jax.device_get(xla_outputs)
            )
        return kernel

    def _known_samples(self) -> list[Array]:
        """The example's arguments, or those of a call outside `jit`. There may be none."""
        if self._owner.example and not self.captured:
            example = jax.tree.leaves(self._owner.example())
            self.samples = [
                x if len(x) <= check.SAMPLES else x[: check.SAMPLES]
                for x in map(jnp.asarray, example)
            ]
        return self.samples

    def _check_at_run_time(self, kernel: "Kernel", samples: list[Array]) -> Array:
        """Returns whether the kernel passes its check. The first batch to come through decides."""
        from nichekit_tasks.simd.words import pack

        def compare(rows: Array, xla_outputs: list[Array]) -> np.bool_:
            kernel.compare_with_xla(
                np.asarray(rows), check.limits(self.closed), [np.asarray(x) for x in xla_outputs]
            )
            return verdict()[1]

        def verdict(*_: Any) -> tuple[np.bool_, np.bool_]:
            if kernel.fault:
                self._owner.give_up(kernel.fault)
            return np.bool_(kernel.fault is not None), np.bool_(kernel.fault == "")

        flag, rows = jax.ShapeDtypeStruct((), bool), pack(samples)
        is_checked, passed = jax.pure_callback(verdict, (flag, flag), rows)
        return lax.cond(
            is_checked,
            lambda: passed,
            lambda: jax.pure_callback(compare, flag, rows, check.reference(self.closed, samples)),
        )

    def _vmap_in_xla(self, *operands: Array) -> list[Array]:
        return jax.vmap(core.jaxpr_as_fun(self.closed))(*operands)

    def _fallback(self, *operands: Array) -> list[Array]:
        if self.captured:
            return self._vmap_in_xla(*operands)
        args, kwargs = jax.tree.unflatten(self._structure, operands)
        return [jnp.asarray(x) for x in jax.tree.leaves(self._owner.fallback(*args, **kwargs))]


def _outside_every_trace(work: Callable[[], T]) -> T:
    """Calls `work` on a thread of its own, where JAX computes at once."""
    with ThreadPoolExecutor(1) as thread:
        return thread.submit(contextvars.copy_context().run, work).result()


def _with_captured_as_operands(closed: Any) -> Any:
    """Returns the jaxpr with the tracers among its constants turned into its first operands."""

    def function(captured: list[Array], *operands: Array) -> list[Array]:
        remaining = iter(captured)
        consts = [next(remaining) if isinstance(x, jax.core.Tracer) else x for x in closed.consts]
        return jax.core.eval_jaxpr(closed.jaxpr, consts, *operands)

    captured = [jax.typeof(x) for x in closed.consts if isinstance(x, jax.core.Tracer)]
    shapes = jax.tree.map(lambda aval: _with_shape(aval, aval.shape), (captured, *closed.in_avals))
    return jax.make_jaxpr(function)(*shapes)


def _with_shape(aval: Any, shape: tuple[int, ...]) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(shape, aval.dtype, weak_type=aval.weak_type)


def _output_avals(*operands: Any, call: _TracedCall) -> list[Any]:
    count = operands[0].shape[0]
    return [
        jax.core.ShapedArray((count, *aval.shape), aval.dtype, weak_type=aval.weak_type)
        for aval in call.closed.out_avals
    ]


def _batch_of_batches(operands: Sequence[Array], axes: Sequence[Any], call: _TracedCall) -> Any:
    """Handles `jax.vmap` of the primitive, by merging the two batch axes into one."""
    outer = next(x.shape[axis] for x, axis in zip(operands, axes, strict=True) if axis is not None)
    stacked = [
        batching.bdim_at_front(x, axis, outer) for x, axis in zip(operands, axes, strict=True)
    ]
    inner = stacked[0].shape[1]
    results = call.run(*(x.reshape(outer * inner, *x.shape[2:]) for x in stacked))
    return [x.reshape(outer, inner, *x.shape[1:]) for x in results], [0] * len(results)


def _run_eagerly(*operands: Array, call: _TracedCall) -> Sequence[Array]:
    with jax.disable_jit(False):
        return call.run(*operands)


_primitive = core.Primitive("nichekit_simd")
_primitive.multiple_results = True
_primitive.def_abstract_eval(_output_avals)
_primitive.def_impl(_run_eagerly)
batching.primitive_batchers[_primitive] = _batch_of_batches
mlir.register_lowering(
    _primitive, mlir.lower_fun(lambda *x, call: call.lower_for_other_devices(*x))
)
mlir.register_lowering(
    _primitive, mlir.lower_fun(lambda *x, call: call.lower_for_cpu(*x)), platform="cpu"
)
mlir.register_lowering(
    _primitive, mlir.lower_fun(lambda *x, call: call.lower_for_cuda(*x)), platform="cuda"
)
