import jax
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree

from nichekit_tasks.locomotion.robots import BLOCKS, ant_arguments


@pytest.mark.slow
def test_the_ants_own_springs_are_braxs_on_the_floor_and_at_every_block():
    brax, ours = (ant_arguments(BLOCKS)("spring", engine)["env"] for engine in ("xla", "auto"))
    brax._n_frames = ours.pipeline_step._substeps = 2
    rng, count = np.random.default_rng(0), 1200
    q = np.asarray(brax.sys.init_q) + rng.uniform(-0.7, 0.7, (count, 15))
    corners = np.array([(9, 18, 0.5), (-2, -2, 0.5), (2, 8, 0.5), (9, 0, 1.5), (0, 0, 0)])
    q[:, :3] += corners[rng.integers(5, size=count)]
    given = q, rng.normal(0, 2, (count, 14)), rng.uniform(-1.2, 1.2, (count, 8))

    def both(q, qd, action):
        start = brax.pipeline_init(q, qd)
        ends = (env.pipeline_step(start, action) for env in (brax, ours))
        return [ravel_pytree((e.q, e.qd, e.x, e.xd, e.x_i, e.xd_i, e.j, e.jd))[0] for e in ends]

    theirs, found = jax.jit(jax.vmap(both))(*(x.astype("f4") for x in given))
    # Rounding may decide whether a touch happens, or which face of a block is the nearest.
    assert (np.abs(found - theirs).max(1) < 2e-3).mean() > 0.995
