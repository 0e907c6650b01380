"""A simulator in plain Python: throw a ball to every range and height, with the least effort."""

import math

import numpy as np

import nichekit


def throw(forward: float, up: float) -> tuple[float, list[float]]:
    if up <= 0:
        return math.nan, [0, 0]  # a failed evaluation
    return -math.hypot(forward, up), [2 * forward * up / 9.81, up**2 / 19.62]


first = np.random.default_rng(0).uniform(1, 5, size=(32, 2))
optimizer = nichekit.Optimizer(first, population_size=256)
for _ in range(100):
    fitness, descriptors = zip(*(throw(*genes) for genes in optimizer.ask()), strict=True)
    optimizer.tell(fitness, descriptors)
spread = optimizer.result.metrics["population_size"]
print(f"Different throws: {spread[0]} to {spread[-1]}")
