"""Counts the kernels that a generation launches on a GPU, beside QDax and plain Brax.

It compiles for an A100 that is not there. These are counts, and not times.
"""

import functools
from collections.abc import Callable, Iterator
from typing import Any
from unittest import mock

import jax
import numpy as np

from benchmarks import absent_card, generation, locomotion
from benchmarks.timing import table
from nichekit import Loop
from nichekit.experiments import RunSpec
from nichekit.machine import compilation
from nichekit_plugins.geometry import dispatch
from nichekit_tasks import brax_task

OURS = ("maze dns", "maze map_elites", "maze cluster_elites", "maze threshold_elites")
OURS += ("sphere_benchmark dms", "walker dns", "ant dns", "ant_blocks dns")
SAMPLED_GENERATIONS = (0, 1, 2, 5, 10, 20, 50, 100, 200, 500, 1000)


def main() -> None:
    header = ["One generation", "Launches", "Waits for the host"]
    table("Compiled for an A100, at the default sizes", header, _rows())


def lower_generation(loop: Loop) -> jax.stages.Lowered:
    return absent_card.lower(loop.step, [jax.eval_shape(loop.init, jax.random.key(0))])


def rounds_of_threshold_elites(loop: Loop, generations: tuple[int, ...]) -> list[int]:
    """How often a GPU's loop of unknown length turns, in these generations of a run on the CPU."""
    turns, while_loop = [], jax.lax.while_loop

    def counted(condition: Callable[..., Any], body: Callable[..., Any], first: Any) -> Any:
        total, last = while_loop(
            lambda x: condition(x[1]), lambda x: (x[0] + 1, body(x[1])), (0, first)
        )
        jax.debug.callback(turns.append, total)
        return last

    def in_jax(_: str, plain: Any, results: Any, *operands: Any, **settings: Any) -> Any:
        with (
            mock.patch.object(jax.lax, "platform_dependent", lambda cpu, default: default()),
            mock.patch.object(jax.lax, "while_loop", counted),
        ):
            return plain(*operands, **settings)

    state, step = loop.init(jax.random.key(0)), jax.jit(loop.step)
    with mock.patch.object(dispatch, "call", in_jax):
        as_on_a_gpu = jax.jit(lambda state: loop.step(state)).lower(state).compile()
    for number in range(max(generations) + 1):
        state = (as_on_a_gpu if number in generations else step)(state)
    jax.effects_barrier()
    return [int(count) for count in turns]


def _rows() -> Iterator[list[str]]:
    for configs in OURS:
        loop = RunSpec.from_command(configs.split(), []).build().loop
        count = absent_card.count(lower_generation(loop), compilation.options(loop, "gpu"))
        if not count.launches_per_turn:
            yield [f"`{configs}`", f"{count.launches:,}", f"{count.waits:,}"]
            continue
        rounds = rounds_of_threshold_elites(loop, SAMPLED_GENERATIONS)
        further = np.array([np.median(rounds), max(rounds)], int) - 1
        launches, waits = count.launches + further * count.launches_per_turn, count.waits + further
        yield [f"`{configs}`", *("{:,}, at most {:,}".format(*x) for x in (launches, waits))]
    update = generation.qdax_update()
    yield _rival_row("QDax's MAP-Elites on Kheperax", update)
    for name in ("walker", "ant"):
        parts, key = locomotion.ROBOTS[name]("spring", "xla"), jax.random.key(0)
        genotypes = brax_task(**parts).init(key, locomotion.BATCH)
        episodes = functools.partial(locomotion.plain_brax(parts), key, genotypes)
        yield _rival_row(f"Plain Brax under `vmap`: the episodes of `{name}` alone", episodes)


def _rival_row(name: str, call: functools.partial[Any]) -> list[str]:
    """A rival is not asked for deterministic operations, which is to its advantage."""
    count = absent_card.count(absent_card.lower(call.func, call.args), {})
    more = " or more" if count.launches_per_turn else ""
    return [name, f"{count.launches:,}{more}", f"{count.waits:,}{more}"]
