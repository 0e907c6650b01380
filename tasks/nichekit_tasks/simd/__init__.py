"""Compiles a JAX function of one individual to vector instructions, an individual to a lane.

The stages, in order: `scalars/` reads the jaxpr into a `graph`; `simplify` shrinks it; `schedule`
orders it; `emit` writes LLVM; `machine` makes code; `runner` feeds it on threads. `check` compares
the outcome with XLA's, and `batched` ties it all into JAX.
"""

from nichekit_tasks.simd.batched import vmap
from nichekit_tasks.simd.operations import Unsupported

__all__ = ["Unsupported", "vmap"]
