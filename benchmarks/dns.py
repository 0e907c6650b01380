"""`dominated_novelty` against pyribs, and against the dense jitted form."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from ribs.archives import DNSArchive

from benchmarks.timing import duration, ratio, side_by_side, table
from nichekit_plugins.competition import dominated_novelty

K = 3
SIZES = ((1280, 2), (1280, 60), (1280, 2000), (16384, 2))
DISTANCES = ("euclidean", "cosine", "manhattan", "hamming")


@jax.jit
def dense(fitness: Array, descriptors: Array) -> Array:
    """All distances, then `top_k`: the way of QDax's development branch."""
    gaps = jnp.linalg.norm(descriptors[:, None] - descriptors[None], axis=-1)
    nearest = -jax.lax.top_k(jnp.where(fitness > fitness[:, None], -gaps, -jnp.inf), K)[0]
    found = nearest < jnp.inf
    return jnp.where(found.any(1), nearest.mean(1, where=found), jnp.inf)


def main() -> None:
    header = ["N", "D", "Ours", "pyribs", "Ratio", "Dense", "Ratio", "Compiling ours"]
    table(f"dominated_novelty, k = {K}", header, (_row(*size) for size in SIZES))
    header = ["N", "D", "Euclidean", *(name.capitalize() for name in DISTANCES[1:])]
    table(
        "By distance", header, (_distances(*size) for size in ((1280, 3), (1280, 60), (1280, 384)))
    )
    header = ["Populations", "N", "Ours", "Dense", "Ratio"]
    table("Under vmap, D = 2", header, (_many(*size) for size in ((256, 32), (64, 160), (8, 1280))))


def _distances(count: int, dimensions: int) -> list[object]:
    random = np.random.default_rng(0)
    held = jax.device_put((random.random(count), random.normal(size=(count, dimensions))))
    rivals = {
        name: functools.partial(dominated_novelty, *held, distance=name) for name in DISTANCES
    }
    plain, *others = (timing.seconds for timing in side_by_side(rivals).values())
    return [f"{count:,}", dimensions, duration(plain), *(ratio(each, plain) for each in others)]


def _many(populations: int, count: int) -> list[object]:
    random = np.random.default_rng(0)
    held = jax.device_put(
        (random.random((populations, count)), random.random((populations, count, 2)))
    )
    rivals = {
        name: functools.partial(jax.jit(jax.vmap(function)), *held)
        for name, function in (("ours", dominated_novelty), ("dense", dense))
    }
    ours, theirs = (timing.seconds for timing in side_by_side(rivals).values())
    return [populations, f"{count:,}", duration(ours), duration(theirs), ratio(theirs, ours)]


def _row(count: int, dimensions: int) -> list[object]:
    random = np.random.default_rng(0)
    fitness = random.permutation(count).astype(np.float32)  # no ties, so all three must agree
    descriptors = random.random((count, dimensions), np.float32)
    held = jnp.asarray(fitness), jnp.asarray(descriptors)
    archive = DNSArchive(
        solution_dim=1, measure_dim=dimensions, capacity=count, k_neighbors=K, dtype=np.float32
    )
    rivals = {
        "ours": lambda: dominated_novelty(*held, K),
        "pyribs": lambda: archive.compute_dns(descriptors, fitness),
    }
    # XLA may hold all N x N x D differences at once.
    memory = dense.lower(*held).compile().memory_analysis().temp_size_in_bytes
    if memory < 16e9:
        rivals["dense"] = lambda: dense(*held)
    ours, *others = side_by_side(
        rivals, turns=3 if count * dimensions > 10**5 or count > 10**4 else 9
    ).values()
    beaten = fitness < fitness.max()
    np.testing.assert_allclose(rivals["ours"]()[beaten], rivals["pyribs"]()[beaten], rtol=1e-4)
    cells = [c for t in others for c in (duration(t.seconds), ratio(t.seconds, ours.seconds))]
    cells += [] if "dense" in rivals else [f"needs {memory / 1e9:.0f} GB", ""]
    return [
        f"{count:,}",
        f"{dimensions:,}",
        duration(ours.seconds),
        *cells,
        f"{ours.compiling:.1f} s",
    ]
