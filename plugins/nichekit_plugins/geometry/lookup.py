"""One point's nearest neighbours, for rules that remove individuals one at a time."""

import jax.numpy as jnp
from jax import Array

from nichekit_plugins.geometry import distances, neighbours

_MOST_UNROLLED = 64


class Lookup:
    """Prepares `points` [n, D] once, outside the loop that will ask about them."""

    def __init__(self, points: Array, alive: Array, bounds: Array | None = None) -> None:
        self._points, self._columns = points, points.T
        self._unrolled = points.shape[1] <= _MOST_UNROLLED
        self.bounds = bounds  # [n, n], for the caller's own search to share
        if bounds is None and not self._unrolled and len(points) <= neighbours.TILE:
            self.bounds = distances.lower_bounds(points, points, alive)

    def around(self, i: Array, among: Array, k: int) -> neighbours.Neighbours:
        """The k nearest to point `i`, of those marked in `among` [n]."""
        point = self._points[i]
        if self._unrolled:
            row = sum((column - x) ** 2 for column, x in zip(self._columns, point, strict=True))
        elif self.bounds is None:
            row = distances.squared(self._points, point)
        else:
            floor = jnp.where(among, self.bounds[i], jnp.inf)
            likely = neighbours.smallest(floor, k)
            reach = distances.squared(self._points[likely.indices], point).max()
            row = distances.squared_where(point, self._points, among & (floor <= reach))
        return neighbours.smallest(jnp.where(among, row, jnp.inf), k)
