"""Chooses a few individuals that are good and unlike each other.

A set is worth the sum, over all individuals, of the best quality among those chosen, where each
quality fades with distance. That is the Soft QD score (arXiv 2512.00810). Adding one at a time
comes within 1 - 1/e of the best set that has the fittest in it.
"""

import heapq
import logging

import jax
import numpy as np
from scipy.spatial.distance import cdist
from scipy.stats import rankdata

from nichekit import Objects, Result, files

_log = logging.getLogger("nichekit")
_MOST_SUMMED = 2048  # individuals, beyond which an even sample stands for the rest
_LEAST_QUALITY = 0.2  # that of the least fit, where the fittest has 1


def choose(result: Result, count: int) -> list[int]:
    """Does as `choose_up_to` does, and warns if there are too few."""
    if len(rows := choose_up_to(result, count)) < count:
        _log.warning("There are only %d different individuals to select, not %d.", len(rows), count)
    return rows


def choose_up_to(result: Result, count: int) -> list[int]:
    """The rows of up to `count` individuals with different genotypes, the fittest first."""
    rows = _distinct_rows(result)
    if len(rows) <= count:
        return rows.tolist()
    fitness = np.asarray(result.population.fitness, float)[rows]
    points = np.asarray(result.population.descriptors, float)[rows] / result.descriptor_scales
    # Values alone would let one outlier flatten the rest, and ranks alone would hide a large lead.
    above_worst = np.nan_to_num(
        fitness - fitness.min(where=np.isfinite(fitness), initial=fitness[0]), neginf=0
    )
    standing = (rankdata(fitness) / len(rows) + above_worst / (above_worst.max() or 1)) / 2
    quality = _LEAST_QUALITY + (1 - _LEAST_QUALITY) * standing
    return rows[sorted(_greedy(points, quality, count))].tolist()


def _distinct_rows(result: Result) -> np.ndarray:
    """The fittest row of each genotype, the fittest first."""
    genotypes, first = result.population.genotypes, dict[object, int]()
    if isinstance(genotypes, Objects):
        keys = list(files.json_texts(genotypes))
    else:  # adding 0 turns -0.0 into 0.0
        leaves = [x + x.dtype.type(0) for x in map(np.asarray, jax.tree.leaves(genotypes))]
        keys = [b"".join(x[row].tobytes() for x in leaves) for row in range(len(result))]
    for row in np.argsort(-np.asarray(result.population.fitness), stable=True):
        first.setdefault(keys[row], row)
    return np.array(list(first.values()))


def _greedy(points: np.ndarray, quality: np.ndarray, count: int) -> list[int]:
    """Starts from the first. A gain can only fall, so most need not be worked out again."""
    summed = points[:: -(-len(points) // _MOST_SUMMED)]
    width = _covering_radius(summed, count) / 2 or 1.0

    def reach(row: int) -> np.ndarray:
        squared = cdist(points[row : row + 1], summed, "sqeuclidean")[0]
        return quality[row] * np.exp(-squared / (2 * width**2))

    chosen, held = [0], reach(0)
    waiting = [(-np.inf, row) for row in range(1, len(points))]
    while len(chosen) < count:
        _, row = heapq.heappop(waiting)
        offered = reach(row)
        entry = -np.maximum(offered - held, 0).sum(), row
        if waiting and entry > waiting[0]:
            heapq.heappush(waiting, entry)
        else:
            chosen.append(row)
            held = np.maximum(held, offered)
    return chosen


def _covering_radius(points: np.ndarray, count: int) -> float:
    """About how far apart `count` of the points lie, if they are spread evenly over all."""
    gaps, radius = cdist(points[:1], points)[0], 0.0
    for _ in range(count):
        if not gaps.any():
            break
        radius = gaps.max()
        gaps = np.minimum(gaps, cdist(points[[gaps.argmax()]], points)[0])
    return radius
