"""Nearest neighbours within a prefix of the points, by k-d trees on the host.

Query i may use the first `limits[i]` points. Queries are taken in bands whose limits differ by
at most a factor of two, and a band shares one tree. About half of a query's neighbours in that
tree are then usable, whether the order is random or follows position, so one short query settles
most. The rest are split by limit, which bounds the work by N log^2 N on any input.
"""

import numpy as np
from scipy.spatial import cKDTree

_BLOCK = 2**16  # queries at a time
_FEW_PAIRS = 2**14


def nearest_in_prefix(
    queries: np.ndarray, limits: np.ndarray, points: np.ndarray, k: int
) -> np.ndarray:
    """Squared distances [Q, k] to the nearest usable points, +inf where there are too few."""
    search = _Search(np.asarray(queries, float), np.asarray(limits), np.asarray(points, float), k)
    high = int(search.limits.max())
    while high > 0:
        low = high // 2 if high > 128 else 0
        search.solve(np.flatnonzero((search.limits > low) & (search.limits <= high)), 0)
        high = low
    return (search.best**2).astype(queries.dtype)


class _Search:
    def __init__(self, queries: np.ndarray, limits: np.ndarray, points: np.ndarray, k: int) -> None:
        # A tree cannot split identical points, and only the first k of them can matter.
        kept = _first_copies(points[: limits.max()], k)
        self.points, self.limits = points[kept], np.searchsorted(kept, limits)
        self.queries, self.k = queries, k
        self.best = np.full((len(queries), k), np.inf)

    def solve(self, asking: np.ndarray, start: int) -> None:
        """Takes the points from `start` up to each query's limit into account."""
        asking = asking[self.limits[asking] > start]
        if not len(asking):
            return
        stop = int(self.limits[asking].max())
        if len(asking) * (stop - start) <= _FEW_PAIRS:
            gaps = np.linalg.norm(self.queries[asking, None] - self.points[start:stop], axis=-1)
            usable = np.arange(start, stop) < self.limits[asking, None]
            self._merge(asking, np.where(usable, gaps, np.inf))
            return
        tree = self._tree(start, stop)
        for width in (2 * self.k + 2, 8 * self.k + 8):
            asking = self._query(tree, start, asking, width)
        if not len(asking):
            return
        del tree
        middle = int(np.median(self.limits[asking]))
        early = self.limits[asking] < middle
        # The near points come first: what they find lets the far ones be dismissed quickly.
        self.solve(asking[~early], middle)
        self._query(self._tree(start, middle), start, asking[~early], self.k)
        self.solve(asking[early], start)

    def _tree(self, start: int, stop: int) -> cKDTree:
        return cKDTree(self.points[start:stop], balanced_tree=False)

    def _query(self, tree: cKDTree, start: int, asking: np.ndarray, width: int) -> np.ndarray:
        """Settles the queries for which `width` neighbours are enough, and returns the others."""
        if len(asking) > 1024:  # neighbouring queries walk the same nodes, which stay in the cache
            asking = asking[cKDTree(self.queries[asking], 64, balanced_tree=False).indices]
        unsettled = [asking[:0]]
        for first in range(0, len(asking), _BLOCK):
            block = asking[first : first + _BLOCK]
            gaps, places = tree.query(
                self.queries[block],
                np.arange(1, width + 1),
                distance_upper_bound=self.best[block, -1].max(),
                workers=-1 if len(block) > 1024 else 1,
            )
            usable = places + start < self.limits[block, None]
            settled = (usable.sum(1) >= self.k) | (gaps[:, -1] >= self.best[block, -1])
            self._merge(block[settled], np.where(usable, gaps, np.inf)[settled])
            unsettled.append(block[~settled])
        return np.concatenate(unsettled)

    def _merge(self, asking: np.ndarray, gaps: np.ndarray) -> None:
        self.best[asking] = np.sort(np.hstack([self.best[asking], gaps]), axis=1)[:, : self.k]


def _first_copies(points: np.ndarray, k: int) -> np.ndarray:
    """The indices, in order, of the points that have fewer than k earlier copies."""
    order = np.lexsort(points.T)
    surplus = np.zeros(len(points), bool)
    surplus[order[k:]] = (points[order[k:]] == points[order[:-k]]).all(1)
    return np.flatnonzero(~surplus)
