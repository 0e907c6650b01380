"""Wraps the Kheperax package's maps and its simulator. No other module imports that package."""

import contextlib
from collections.abc import Callable, Iterator, Sequence

import jax
import numpy as np
from jax import Array

from nichekit.kit import Tree


def layouts() -> list[str]:
    from kheperax.envs.maze_maps import KHEPERAX_MAZES

    return list(KHEPERAX_MAZES)


def walls(layout: str) -> np.ndarray:
    """Returns the walls [W, 4] as (x1, y1, x2, y2), the border included."""
    from kheperax.envs.maze_maps import get_target_maze_map

    inner = [(s.p1.x, s.p1.y, s.p2.x, s.p2.y) for s in get_target_maze_map(layout).segments]
    # The maps repeat stretches of the border, which would only cost time.
    inner = [
        wall for wall in inner if not (wall[0] == wall[2] in (0, 1) or wall[1] == wall[3] in (0, 1))
    ]
    return np.array([*inner, (0, 0, 1, 0), (0, 0, 0, 1), (0, 1, 1, 1), (1, 1, 1, 0)], np.float32)


def scoring_function(layout: str, steps: int, hidden: Sequence[int]) -> Callable[..., tuple]:
    """Returns Kheperax's own scoring function, set up as in the paper."""
    from kheperax.simu import robot
    from kheperax.tasks.config import KheperaxConfig
    from kheperax.tasks.main import KheperaxTask

    # The package's version calls `jax.tree_leaves`, which JAX has removed. JAX is left unpatched.
    robot.get_batch_size = lambda tree: len(jax.tree.leaves(tree)[0])
    config = KheperaxConfig.get_default_for_map(layout)
    config.episode_length = steps
    config.mlp_policy_hidden_layer_sizes = tuple(hidden)
    config.robot = config.robot.replace(lasers_return_minus_one_if_out_of_range=True)
    return KheperaxTask.create_default_task(config, jax.random.PRNGKey(0))[2]


@contextlib.contextmanager
def _in_32_bits() -> Iterator[None]:
    """Makes JAX use 32 bits, and the highest precision in matrix products.

    Kheperax mixes widths in 64-bit mode, and leaves its products' precision to the device.
    """
    with jax.enable_x64(False), jax.default_matmul_precision("highest"):
        yield


def simulator(
    layout: str, steps: int, hidden: Sequence[int]
) -> Callable[[Tree], tuple[Array, Array]]:
    """Returns a function that runs genotypes on Kheperax's simulator.

    The function returns the fitness [B] and the position before each step [steps, 2, B].
    """
    with _in_32_bits():
        score = scoring_function(layout, steps, hidden)

    def simulate(genotypes: Tree) -> tuple[Array, Array]:
        # The key only feeds noise that is switched off.
        genotypes32 = jax.tree.map(lambda x: x.astype("float32"), genotypes)
        with _in_32_bits():
            fitness, _, extras, _ = score(genotypes32, jax.random.PRNGKey(0))
        return fitness, extras["transitions"].state_desc.transpose(1, 2, 0)

    return simulate
