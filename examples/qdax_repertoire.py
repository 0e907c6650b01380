"""QDax's own MAP-Elites and emitter, with Dominated Novelty Search in place of the grid."""

import functools

import jax
from qdax.core.containers.mapelites_repertoire import compute_euclidean_centroids
from qdax.core.emitters.mutation_operators import isoline_variation
from qdax.core.emitters.standard_emitters import MixingEmitter
from qdax.core.map_elites import MAPElites
from qdax.tasks.arm import arm_scoring_function
from qdax.utils.metrics import default_qd_metrics

from nichekit_plugins.qdax import repertoire_init

key, first = jax.random.split(jax.random.key(0))
centroids = compute_euclidean_centroids((16, 16), minval=0.0, maxval=1.0)
variation = functools.partial(isoline_variation, iso_sigma=0.01, line_sigma=0.1, minval=0, maxval=1)
algorithm = MAPElites(
    scoring_function=arm_scoring_function,
    emitter=MixingEmitter(None, variation, variation_percentage=1.0, batch_size=64),
    metrics_function=lambda repertoire: default_qd_metrics(repertoire.project(centroids), 1.0),
    repertoire_init=repertoire_init("dns"),
)
repertoire, state, _ = jax.jit(algorithm.init)(jax.random.uniform(first, (64, 8)), centroids, key)
_, metrics = jax.lax.scan(algorithm.scan_update, (repertoire, state, key), length=200)
print(f"QD score: {metrics['qd_score'][0]:.1f} to {metrics['qd_score'][-1]:.1f}")
