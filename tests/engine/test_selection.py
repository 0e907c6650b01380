import jax
import numpy as np
from hypothesis import given, strategies

from nichekit.engine import selection
from populations import as_on_a_gpu

survivors = jax.jit(selection.survivors, static_argnums=1)
survivors_on_a_gpu = as_on_a_gpu(lambda values: selection.survivors(values, 7))
awkward = strategies.sampled_from([np.nan, -np.inf, np.inf, 0.0, -0.0, 1.0, -1.0])
scores = awkward | strategies.floats(allow_nan=False, allow_subnormal=False, width=32)


@given(strategies.lists(scores, min_size=12, max_size=12))
def test_selection_is_a_stable_top_n_that_keeps_the_order_of_age(values):
    values = np.float32(values)
    best = sorted(i for i in np.argsort(-values, stable=True)[:7] if values[i] > -np.inf)
    for indices, alive in (survivors(values, 7), survivors_on_a_gpu(values)):
        assert indices.tolist() == best + [0] * (7 - len(best))
        assert alive.tolist() == [True] * len(best) + [False] * (7 - len(best))
