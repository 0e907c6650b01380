"""Compiles a graph to machine code for a processor, and loads that code, through llvmlite."""

import functools
import string
from importlib import resources
from typing import Any, NamedTuple

from llvmlite import binding as llvm

from nichekit_tasks.simd import emit, graph, slots
from nichekit_tasks.simd.operations import Unsupported
from nichekit_tasks.simd.schedule import schedule_of

# XLA takes denormals for zero, and so must every thread here.
_FLUSH_DENORMALS = {
    "x86_64": """
        %word = alloca i32
        store i32 40896, ptr %word  ; 0x9fc0: the default, with flush-to-zero and denormals-are-zero
        call void @llvm.x86.sse.ldmxcsr(ptr %word)""",
    "aarch64": "call void @llvm.aarch64.set.fpcr(i64 16777216)",
}


class Processor(NamedTuple):
    """A target for LLVM: its triple, its CPU's name and its features, as LLVM spells them."""

    triple: str
    name: str = "generic"
    features: str = ""

    @property
    def family(self) -> str:
        return self.triple.partition("-")[0].replace("arm64", "aarch64")

    def has(self, feature: str) -> bool:
        return f"+{feature}" in self.features.split(",")


class Code(NamedTuple):
    """An object file, and where its functions expect their data."""

    binary: bytes
    layout: emit.Layout


@functools.cache
def host() -> Processor:
    """Returns the processor that this process runs on."""
    try:
        features = llvm.get_host_cpu_features().flatten()
    except RuntimeError:  # some systems do not say
        features = ""
    return Processor(llvm.get_process_triple(), llvm.get_host_cpu_name(), features)


def compile_for(processor: Processor, function: graph.Graph, optimistic: bool) -> Code:
    """Simplifies and schedules a graph, and compiles it together with `driver.ll`."""
    if processor.family not in _FLUSH_DENORMALS:
        raise Unsupported(f"this processor ({processor.family}) is neither x86-64 nor AArch64")
    schedule = schedule_of(function, optimistic)
    lanes = 16 if processor.has("avx512f") else 8
    phases, layout = emit.emit(
        schedule, lanes, processor.family == "aarch64" or processor.has("fma")
    )
    driver = (resources.files(__package__) / "driver.ll").read_text()
    text = f"""{phases}
        {string.Template(driver).substitute(lanes=lanes, stop=slots.STOP)}
        define internal void @flush_denormals() #0 {{
            {_FLUSH_DENORMALS[processor.family]}
            ret void
        }}
        attributes #0 = {{ nounwind alignstack=64 "min-legal-vector-width"="{32 * lanes}" }}"""
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    target = llvm.Target.from_triple(processor.triple).create_target_machine(
        processor.name, processor.features, opt=2, reloc="pic", codemodel="small"
    )
    module = llvm.parse_assembly(text, llvm.create_context())
    module.triple, module.data_layout = processor.triple, str(target.target_data)
    module.verify()
    return Code(target.emit_object(module), layout)


def link(code: Code) -> Any:
    """Loads the code.

    The result maps function names to addresses, which are valid while it lives.
    """
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    library = llvm.JITLibraryBuilder().add_object_img(code.binary).add_current_process()
    for name in ("drive", *(f"phase{number}" for number in range(len(code.layout.phases)))):
        library.export_symbol(name)
    try:
        # The older linker may put code and constants over 2 GB apart, and then aborts the process.
        return library.link(llvm.create_lljit_compiler(use_jit_link=True), "simd")
    except RuntimeError as error:
        raise Unsupported(f"its code cannot be loaded here ({error})") from None
