"""Awkward but ordinary problems, for NumPy and JAX alike. Each is one search in another dress."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np

import nichekit

GENES = 20
UNTRAINED = ("learned_attention", "learned_lqd", "learned_neighbours")  # random until trained


@dataclass(frozen=True)
class Problem:
    widths: tuple = (1.0,)
    as_dict: bool = False
    shift: float = 0.0
    descriptors: int = 2
    failing: bool = False

    @property
    def sides(self):
        widths = np.resize(self.widths, GENES)
        return 0.25 * widths, 1.25 * widths

    def genotypes(self, shares):
        """From each gene's share [..., GENES] of the way between its bounds."""
        genes = self.sides[0] + shares * (self.sides[1] - self.sides[0])
        if not self.as_dict:
            return genes
        return {"b": genes[..., :8], "w": genes[..., 8:].reshape(*genes.shape[:-1], 3, 4)}

    def evaluate(self, genotypes, xp=np):
        """Random genotypes are unfit, and their descriptors huddle in the middle."""
        if self.as_dict:
            b, w = genotypes["b"], genotypes["w"]
            genotypes = xp.concatenate([b, w.reshape(*b.shape[:-1], 12)], -1)
        shares = (genotypes - self.sides[0]) / (self.sides[1] - self.sides[0])
        gaps = (shares[..., 8:] - 0.8) ** 2
        objectives = 1 - xp.stack([gaps[..., :6].mean(-1), gaps[..., 6:].mean(-1)], -1) ** 0.5
        fitness = objectives.mean(-1) + self.shift
        if self.failing:
            fitness = xp.where(xp.sin(500 * shares[..., 0]) > 0.8, xp.nan, fitness)
        places = shares[..., :8].reshape(*fitness.shape, self.descriptors, -1).mean(-1)
        return fitness, places, {"objectives": objectives}

    def task(self, on_host=False):
        def init(key):
            return self.genotypes(jax.random.uniform(key, (GENES,)))

        if on_host:
            return nichekit.host_task(self.evaluate, init, bounds=(0, 1), workers=0)
        return nichekit.function_task(lambda g: self.evaluate(g, jnp), init, bounds=(0, 1))


PROBLEMS = {
    "unequal_scales": Problem(widths=(1200.0, 1.0, 20000.0, 0.01, 3.0)),
    "dict_genotype": Problem(as_dict=True),
    "negative_fitness": Problem(shift=-50.0),
    "one_descriptor": Problem(descriptors=1),
    "failures": Problem(failing=True),
}
