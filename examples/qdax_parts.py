"""A QDax scoring function and a QDax emitter, in nichekit's loop."""

import functools

from qdax.core.emitters.mutation_operators import isoline_variation
from qdax.core.emitters.standard_emitters import MixingEmitter
from qdax.tasks.arm import arm_scoring_function

import nichekit
from nichekit_plugins.qdax import from_emitter, from_scoring_function

task = from_scoring_function(arm_scoring_function, 8, bounds=(0, 1), fitness_offset=1.0)
variation = functools.partial(isoline_variation, iso_sigma=0.01, line_sigma=0.1, minval=0, maxval=1)
emitter = MixingEmitter(None, variation, variation_percentage=1.0, batch_size=256)
scores = nichekit.run(task, "dns", from_emitter(emitter), generations=100).metrics["qd_score"]
print(f"QD score: {scores[0]:.1f} to {scores[-1]:.1f}")
