"""Compiles a kernel's LLVM text to PTX, the portable assembly language of NVIDIA's cards."""

import functools
import importlib.util
import os
import shutil
from pathlib import Path
from typing import Any

from llvmlite import binding as llvm

from nichekit_tasks.simd.cuda.emit import Source
from nichekit_tasks.simd.cuda.launch import ENTRY, Code
from nichekit_tasks.simd.operations import LIBRARY_ARGUMENTS, Unsupported

_TRIPLE = "nvptx64-nvidia-cuda"
_OLDEST_CARD = "sm_60"  # a driver translates the PTX for any later one
_ENTRY = f"""
define ptx_kernel void @{ENTRY}(ptr %inputs, ptr %results) #0 {{
  %block = call i32 @llvm.nvvm.read.ptx.sreg.ctaid.x()
  %thread = call i32 @llvm.nvvm.read.ptx.sreg.tid.x()
  call void @individual(ptr %inputs, ptr %results, i32 %block, i32 %thread)
  ret void
}}"""


def compile_to_ptx(source: Source) -> Code:
    """Compiles the source. Its calls of the C library go to NVIDIA's own, libdevice."""
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    target = llvm.Target.from_triple(_TRIPLE).create_target_machine(_OLDEST_CARD, opt=2)
    context = llvm.create_context()

    def prepared(module: Any) -> Any:
        module.triple, module.data_layout = _TRIPLE, str(target.target_data)
        return module

    module = prepared(llvm.parse_assembly(source.text + _ENTRY, context))
    if called := [name for name in LIBRARY_ARGUMENTS if f"call float @{name}(" in source.text]:
        wrappers = "\n".join(map(_libdevice_wrapper, called))
        module.link_in(prepared(llvm.parse_assembly(wrappers, context)))
        module.link_in(prepared(llvm.parse_bitcode(_libdevice().read_bytes(), context)))
    for function in module.functions:
        if not function.is_declaration and function.name != ENTRY:
            function.linkage = "internal"
    passes = llvm.create_new_module_pass_manager()
    passes.add_global_dead_code_eliminate_pass()
    passes.add_always_inliner_pass()
    passes.add_global_dead_code_eliminate_pass()
    passes.run(module, llvm.create_pass_builder(target, llvm.create_pipeline_tuning_options(1)))
    module.verify()
    return Code(target.emit_assembly(module), source.outputs, source.results)


def _libdevice_wrapper(name: str) -> str:
    parameters = ", ".join(f"float %x{place}" for place in range(LIBRARY_ARGUMENTS[name]))
    return f"""
        declare float @__nv_{name}({parameters})
        define float @{name}({parameters}) noinline nounwind {{
          %value = call float @__nv_{name}({parameters})
          ret float %value
        }}"""


@functools.cache
def _libdevice() -> Path:
    """Finds the file in NVIDIA's Python packages, which JAX's CUDA extra has, or in a toolkit."""
    packages = importlib.util.find_spec("nvidia")
    folders = (packages and packages.submodule_search_locations) or ()
    roots = [root for folder in folders for root in sorted(Path(folder).glob("*"))]
    roots += [Path(os.environ[name]) for name in ("CUDA_HOME", "CUDA_ROOT") if name in os.environ]
    if assembler := shutil.which("ptxas"):
        roots.append(Path(assembler).resolve().parent.parent)
    for root in [*roots, Path("/usr/local/cuda")]:
        if (path := root / "nvvm/libdevice/libdevice.10.bc").exists():
            return path
    raise Unsupported("it needs NVIDIA's libdevice. Install nichekit[cuda], or set CUDA_HOME")
