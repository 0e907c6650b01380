"""Compiles a JAX function of one individual to vector instructions, one individual to a lane.

The stages, in order: `scalars/` reads the jaxpr into a `graph`; `simplify` shrinks the graph;
`schedule` orders its nodes; `emit` writes them as LLVM; `machine` compiles that to machine code;
and `runner` runs the code on threads. `check` compares the results with XLA's, `kernel` ties these
stages together, and `batched` makes them a JAX primitive. `costs` guesses whether XLA would be
faster, and `cuda/` makes a GPU's kernel of the same graph.
"""

from nichekit_tasks.simd.batched import vmap
from nichekit_tasks.simd.operations import Unsupported

__all__ = ["Unsupported", "vmap"]
