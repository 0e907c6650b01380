"""Seeded arrays that are rich in the values where arithmetic goes wrong."""

import numpy as np

_FLOATS = [
    0,
    -0.0,
    1,
    -1,
    0.5,
    -0.5,
    1.5,
    2.5,
    -2.5,
    np.inf,
    -np.inf,
    np.nan,
    1e-30,
    -3e38,
    3e9,
    2e5,
]


def awkward(seed, dtype, *shape):
    random, dtype = np.random.default_rng(seed), np.dtype(dtype)
    if dtype.kind == "b":
        return random.random(shape) < 0.5
    if dtype.kind == "f":
        edges = _FLOATS
        usual = random.normal(size=shape) * 10 ** random.uniform(-2, 1.5, shape)
    else:
        limits = np.iinfo(dtype)
        edges = [0, 1, -1, 31, 32, 33, limits.min, limits.max, limits.max // 3]
        usual = random.integers(-12, 13, shape)
    return np.where(random.random(shape) < 0.3, random.choice(edges, shape), usual).astype(dtype)
