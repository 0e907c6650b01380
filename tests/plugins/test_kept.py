import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import nichekit
from nichekit_plugins import competition as rules
from nichekit_plugins.reproduction import iso_line


def awkward(genes):
    """Ties, invalid evaluations, and 256 dimensions of which few matter."""
    fitness = jnp.where(genes[1] < 0.3, jnp.nan, jnp.round(20 * genes[0]))
    return fitness, jnp.tile(genes, 64)


@pytest.mark.parametrize(
    "rule",
    [rules.dns(), rules.dns(2, "inclusive"), rules.threshold_elites(2.0), rules.cluster_elites()],
    ids=lambda rule: rule.name,
)
def test_what_is_kept_between_generations_changes_no_score(rule):
    def forgetful(key, context):
        return rule.init(key, dataclasses.replace(context, fixed_descriptors=False))

    def history(competition):
        task = nichekit.function_task(awkward, 4)
        loop = nichekit.Loop(
            task, competition, iso_line(0.05, 0.3), population_size=64, batch_size=16
        )
        start = loop.init(jax.random.key(0))
        held = sum(leaf.shape == (80, 80) for leaf in jax.tree.leaves(start.competition))
        run = jax.lax.scan(lambda s, _: (loop.step(s), s.population.scores), start, length=60)
        return held, run[1]

    (held, scores), (none, expected) = map(
        history, (rule, dataclasses.replace(rule, init=forgetful))
    )
    assert held and not none and (scores[-1] > -np.inf).sum() > 32
    np.testing.assert_allclose(scores, expected, rtol=1e-5)
