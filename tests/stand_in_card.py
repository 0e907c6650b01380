"""A stand-in for a GPU: it runs a CUDA kernel's own LLVM text on the CPU, thread by thread."""

import contextlib
import ctypes
import functools
import os
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest
from llvmlite import binding as llvm

from nichekit_tasks.simd import batched, cache, machine
from nichekit_tasks.simd.cuda import candidate, launch, ptx, trial

THREAD = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_void_p, ctypes.c_int32, ctypes.c_int32)
GARBAGE = 0x7FC0DEAD  # a card's memory is not cleared either


@functools.cache
def compiled(text):
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    host = machine.host()
    target = llvm.Target.from_triple(host.triple).create_target_machine(
        host.name, host.features, opt=0, reloc="pic", codemodel="small"
    )
    flushing = machine._FLUSH_DENORMALS[host.family]
    text += f"\ndefine void @flush_denormals() {{\n{flushing}\nret void\n}}"
    module = llvm.parse_assembly(text, llvm.create_context())
    module.triple, module.data_layout = host.triple, str(target.target_data)
    module.verify()
    library = llvm.JITLibraryBuilder().add_object_img(target.emit_object(module))
    library.add_current_process().export_symbol("individual").export_symbol("flush_denormals")
    return library.link(llvm.create_lljit_compiler(use_jit_link=True), "stand_in")


def call_kernel(code, inputs):
    shape = (len(inputs), code.results, launch.THREADS)

    def run(inputs):
        ctypes.CFUNCTYPE(None)(compiled(code.ptx)["flush_denormals"])()  # as the PTX asks of a card
        inputs, individual = np.ascontiguousarray(inputs), THREAD(compiled(code.ptx)["individual"])
        before, results = inputs.copy(), np.full((shape[0] + 2, *shape[1:]), GARBAGE, np.int32)
        for block, thread in np.ndindex(len(inputs), launch.THREADS):
            individual(inputs.ctypes.data, results[1:].ctypes.data, block, thread)
        assert (inputs == before).all() and (results[[0, -1]] == GARBAGE).all()
        return results[1:-1]

    def on_its_own_thread(inputs):  # whose way with denormals then matters to nobody else
        with ThreadPoolExecutor(1) as thread:
            return thread.submit(run, np.asarray(inputs)).result()

    return jax.pure_callback(on_its_own_thread, jax.ShapeDtypeStruct(shape, np.int32), inputs)


@contextlib.contextmanager
def in_use(child=None, folder=None):
    """Within it, the engine lowers for the CPU as it would for CUDA.

    With a `child`, there is a card to try kernels on, which behaves as that word says. The
    `folder` is the engine's cache.
    """
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(batched._TracedCall, "lower_for_cpu", batched._TracedCall.lower_for_cuda)
        patch.setattr(ptx, "compile_to_ptx", lambda source: launch.Code(*source))
        patch.setattr(launch, "call_kernel", call_kernel)
        patch.setattr(cache, "_path", lambda name: folder and folder / name)
        patch.setattr(candidate, "_verdicts", {})
        if child:
            patch.setattr(candidate, "present_card", lambda: candidate.Card("cpu", "a stand-in"))
            code = f"import stand_in_card; stand_in_card.be_the_child({child!r})"
            patch.setattr(trial, "COMMAND", [sys.executable, "-c", code])
        yield


def refuse():
    raise RuntimeError("CUDA_ERROR_INVALID_PTX")


def be_the_child(behaviour):
    """The trial itself, on a card that is "fast" or "slow", or that fails in some way."""
    if behaviour == "crashes":
        os.abort()
    if behaviour == "hangs":
        time.sleep(60)
    if behaviour == "refuses":
        jax.jit(refuse)()
    if behaviour == "is interrupted":
        raise KeyboardInterrupt

    def call(code, inputs):
        results = call_kernel(code, inputs)
        if behaviour == "is wrong":
            return results ^ 2**22
        if behaviour == "is wrong when careful":
            return results ^ 2**22 * (inputs[:, launch.GUARD, None] != 0)
        return results.at[-1].set(0) if behaviour == "skips a block" else results

    times, real_time = iter([3.0, 1.0] if behaviour == "slow" else [1.0, 3.0]), trial._least_time
    launch.call_kernel, trial._least_time = call, lambda call: real_time(call) and next(times)
    trial.main()
