"""Finds a flat surface of few dimensions that the points lie near, to speed up a search.

Descriptors of many dimensions often lie near one, as trajectories do. Distances along its leading
directions are then tight lower bounds, and far cheaper. A tree is built over those, and the true
distance is computed only where a bound cannot rule a point out.
"""

from typing import NamedTuple

import numpy as np

_SAMPLES, _LEAST_SHARE = 128, 0.75
_LEAST_WORK = 150_000  # points times dimensions, below which comparing all pairs is quicker


class Surface(NamedTuple):
    centre: np.ndarray  # [D]
    directions: np.ndarray  # [D, m], orthonormal

    def locate(self, points: np.ndarray, counted: np.ndarray) -> tuple[np.ndarray, float]:
        """Projects the points onto the surface.

        Returns their coordinates [n, m], and the furthest that rounding can have moved a point in
        the mask `counted`.
        """
        dimensions, rank = self.directions.shape
        with np.errstate(all="ignore"):
            centred = points - self.centre
            furthest = np.sqrt(
                np.einsum("nd,nd->n", centred, centred).max(where=counted, initial=0)
            )
            return centred @ self.directions, float(
                (dimensions + 4) * rank**0.5 * np.finfo(points.dtype).eps * furthest
            )


def find(points: np.ndarray, chosen: np.ndarray) -> Surface | None:
    """The surface that holds most of the variance of the `chosen` points, if there is one."""
    members, dimensions = np.flatnonzero(chosen), points.shape[1]
    rank = 16 if dimensions < 256 else 32
    if (
        dimensions < 2 * rank
        or len(members) < 2 * _SAMPLES
        or len(members) * dimensions < _LEAST_WORK
    ):
        return None
    sample = points[members[np.linspace(0, len(members) - 1, _SAMPLES).astype(int)]]
    with np.errstate(all="ignore"):
        centre = sample.mean(0)
        centred = sample - centre
        if _clearly_fills_space(centred, rank):
            return None
        gram = (centred @ centred.T).astype(float)
    if not np.isfinite(gram).all():
        return None
    variances, eigenvectors = np.linalg.eigh(gram)
    if not variances[-rank:].sum() > _LEAST_SHARE * variances.sum():
        return None
    kept = variances[-rank:] > 1e-5 * variances[-1]
    directions = centred.T @ (eigenvectors[:, -rank:][:, kept] / np.sqrt(variances[-rank:][kept]))
    # Dividing by this stretch ensures that no distance grows.
    stretch = np.sqrt(np.linalg.eigvalsh(directions.T @ directions)[-1])
    return Surface(centre, (directions / (stretch * (1 + 1e-5))).astype(points.dtype))


def _clearly_fills_space(centred: np.ndarray, rank: int) -> bool:
    """Whether the points are too near to right angles with each other to lie on a surface.

    This test avoids a call to BLAS, whose threads keep spinning after a product and so take a core
    from the search.
    """
    lengths = np.einsum("nd,nd->n", centred, centred).mean(dtype=float)
    overlaps = np.einsum("nd,nd->n", centred[1:], centred[:-1]) / lengths
    return bool((overlaps**2).mean() < 0.4 * _LEAST_SHARE**2 / rank)
