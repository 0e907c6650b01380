"""Makes one CUDA kernel of the engine's graph, with a thread for each individual.

`emit` writes the graph as LLVM, `ptx` compiles that, and `launch` has XLA run it. `candidate`
decides whether a run may use the kernel, after `trial` has run it in a process of its own.
"""
