"""The CPU kernels of the rules that remove individuals one at a time.

Their plain definitions are in `competition/threshold_elites.py` and
`competition/cluster_elites.py`.
"""

from typing import Any

import numpy as np

from nichekit_plugins.geometry.compiled import search, surface
from nichekit_plugins.geometry.compiled import tree as trees
from nichekit_plugins.geometry.compiled.tree import NOBODY, Tree
from nichekit_plugins.geometry.compiled.vectors import LEAF, kernel
from nichekit_plugins.geometry.compiled.walk import Scratch, new_scratch, query

PAPER, AUTHORS, EPSILON = range(3)
_SPARE_NEIGHBOURS = 3  # spare neighbours found ahead, on all threads, so that few need a new search
FAR = 1e30  # stands for a neighbour that is missing


def threshold_filter(
    points: np.ndarray,
    fitness: np.ndarray,
    threshold: np.ndarray,
    settled: np.ndarray,
    epsilon: np.ndarray,
    *,
    rule: int,
    k: int,
    cosine: bool = False,
) -> tuple[np.ndarray]:
    """Applies the rule of Threshold-Elites, and returns who is left alive [n].

    In index order, each individual from `settled` on is compared with its nearest earlier
    neighbour.
    """
    alive, index = fitness > -np.inf, np.arange(len(fitness), dtype=np.int32)
    tree = trees.build(points, index, alive, surface.find(points, alive))
    with np.errstate(over="ignore"):
        reach = np.maximum(
            (2 * threshold if cosine else threshold**2) * points.dtype.type(1.001),
            np.finfo(points.dtype).tiny,
        )
    listed = search.query_own_points(
        tree, np.where(index >= settled, index, 0), _SPARE_NEIGHBOURS, True, reach
    )
    work_lists = np.empty((2, max(k, 2)), points.dtype), np.empty(max(k, 2), np.int32)
    scalars = threshold[()], epsilon[()], points.dtype.type(1)
    _filter_in_order(
        tree,
        _positions(tree),
        alive,
        fitness,
        *listed,
        *scalars,
        rule,
        k,
        cosine,
        *work_lists,
        new_scratch(points.dtype),
    )
    return (alive,)


def thin(
    points: np.ndarray, used: np.ndarray, *, size: int, k: int, cosine: bool = False
) -> tuple[np.ndarray]:
    """Drops the most crowded point until `size` are left, and returns which those are [n].

    Of equally crowded points, the later is dropped.
    """
    used = used.copy()
    if (surplus := np.count_nonzero(used) - size) > 0:
        tree = trees.build(
            points, np.zeros(len(points), np.int32), used, surface.find(points, used)
        )
        listed = search.query_own_points(
            tree, np.ones(len(points), np.int32), 1 + k + _SPARE_NEIGHBOURS, False
        )
        width = 1 << (len(points) - 1).bit_length()
        distance_sums, winners = np.full(width, np.inf, points.dtype), np.arange(-width, width)
        buffers = (
            np.empty(k + 1, points.dtype),
            np.empty(k + 1, np.int32),
            new_scratch(points.dtype),
        )
        _drop_most_crowded(
            tree, _positions(tree), used, surplus, *listed, distance_sums, winners, cosine, *buffers
        )
    return (used,)


def self_test(precision: np.dtype) -> None:
    """Compiles the kernels, and raises unless each removes the later of two clones."""
    points, one = np.array([[0], [0], [5]], precision), np.array(1, precision)
    results = (
        *threshold_filter(points, np.ones(3, precision), one, np.array(0), one, rule=PAPER, k=1),
        *thin(points, np.ones(3, bool), size=2, k=1),
    )
    if any(kept.tolist() != [True, False, True] for kept in results):
        raise ArithmeticError("it removes the wrong points")


def _positions(tree: Tree) -> np.ndarray:
    """The position of each point in the order of the tree's leaves."""
    positions = np.zeros(len(tree.points), np.int64)
    positions[tree.indices[: tree.size]] = np.arange(tree.size)
    return positions


@kernel(inline="always")
def _set_rank(tree: Tree, position: int, rank: int) -> None:
    tree.ranks[position // LEAF, position % LEAF] = rank


@kernel()
def _search_around(
    tree: Tree,
    i: int,
    limit: int,
    by_index: bool,
    best: np.ndarray,
    indices: np.ndarray,
    new_scratch: Scratch,
) -> None:
    """Fills `best` and `indices` with the points nearest to point i whose rank is below `limit`."""
    for position in range(len(best)):
        best[position], indices[position] = np.inf, 0
    query(tree, tree.located[i], tree.points[i], limit, by_index, best, indices, new_scratch)


@kernel(inline="always")
def _distance(squared: Any, cosine: bool) -> Any:
    """The distance for a squared one. On the unit sphere, a cosine distance is half that square."""
    return squared * np.float32(0.5) if cosine else np.sqrt(squared)


@kernel(inline="always")
def _novelty(squared: np.ndarray, cosine: bool) -> float:
    """The mean distance to the neighbours that exist, or +inf if none does."""
    total, count = squared.dtype.type(0), 0
    for entry in squared:
        if entry < np.inf:
            total, count = total + _distance(entry, cosine), count + 1
    return total / squared.dtype.type(count) if count else squared.dtype.type(np.inf)


@kernel(inline="always")
def _relative_change(new: float, old: float, one: float) -> float:
    return one - one if new == old else (new - old) / abs(old)


@kernel()
def _filter_in_order(
    tree: Tree,
    positions: np.ndarray,
    alive: np.ndarray,
    fitness: np.ndarray,
    squared: np.ndarray,
    listed: np.ndarray,
    threshold: float,
    epsilon: float,
    one: float,
    rule: int,
    k: int,
    cosine: bool,
    best: np.ndarray,
    indices: np.ndarray,
    new_scratch: Scratch,
) -> None:
    """The loop of `threshold_filter`, which updates `alive` in place.

    `squared` and `listed` hold each individual's nearest earlier neighbours, as found ahead. The
    tree is searched again only when too few of those are still alive.
    """
    for i in range(len(alive)):
        # Neighbours are only ever removed, so an individual with none in reach can be skipped.
        if not (alive[i] and _distance(squared[i, 0], cosine) <= threshold):
            continue
        filled, best[0, 0], best[0, 1] = 0, np.inf, np.inf
        for position in range(squared.shape[1]):
            if (
                filled < 2
                and _distance(squared[i, position], cosine) <= threshold
                and alive[listed[i, position]]
            ):
                best[0, filled], indices[filled] = squared[i, position], listed[i, position]
                filled += 1
        needed = 1 if rule == PAPER else 2
        if filled < needed and _distance(squared[i, -1], cosine) <= threshold:
            _search_around(tree, i, i, True, best[0, :2], indices[:2], new_scratch)
        rival, second_distance = np.int64(indices[0]), _distance(best[0, 1], cosine)
        if not _distance(best[0, 0], cosine) <= threshold:
            continue
        fitness_change = _relative_change(fitness[i], fitness[rival], one)
        wins = fitness[i] > fitness[rival] and (rule == PAPER or second_distance > threshold)
        if rule == EPSILON:
            wins = fitness_change >= -epsilon and second_distance > (one - epsilon) * threshold
        if wins and rule != AUTHORS:
            _set_rank(tree, positions[rival], NOBODY)
            _search_around(tree, i, i, False, best[0, :k], indices[:k], new_scratch)
            _search_around(tree, rival, i, False, best[1, :k], indices[:k], new_scratch)
            _set_rank(tree, positions[rival], rival)
            novelty, rival_novelty = _novelty(best[0, :k], cosine), _novelty(best[1, :k], cosine)
            novelty_change = _relative_change(novelty, rival_novelty, one)
            wins = (
                novelty > rival_novelty or novelty == np.inf
                if rule == PAPER
                else novelty_change >= -epsilon and fitness_change + novelty_change > 0
            )
        loser = rival if wins else i
        alive[loser] = False
        _set_rank(tree, positions[loser], NOBODY)


@kernel()
def _drop_most_crowded(
    tree: Tree,
    positions: np.ndarray,
    used: np.ndarray,
    surplus: int,
    squared: np.ndarray,
    listed: np.ndarray,
    distance_sums: np.ndarray,
    winners: np.ndarray,
    cosine: bool,
    best: np.ndarray,
    indices: np.ndarray,
    new_scratch: Scratch,
) -> None:
    """The loop of `thin`, which updates `used` in place.

    Dropping a point can only raise the others' distance sums, so only the least sum needs to be
    brought up to date. `winners` is a tournament tree over `distance_sums`: entry n holds whichever
    of entries 2n and 2n + 1 is the more crowded point.
    """
    for i in range(len(used)):
        if used[i]:
            distance_sums[i] = _distance_sum(
                tree, i, used, squared[i], listed[i], cosine, best, indices, new_scratch
            )
    for match in range(len(distance_sums) - 1, 0, -1):
        _update_winner(winners, distance_sums, match)
    while surplus:
        i = winners[1]
        current_sum = _distance_sum(
            tree, i, used, squared[i], listed[i], cosine, best, indices, new_scratch
        )
        if not current_sum > distance_sums[i]:
            used[i], current_sum, surplus = False, np.inf, surplus - 1
            _set_rank(tree, positions[i], NOBODY)
        distance_sums[i], match = current_sum, (len(distance_sums) + i) // 2
        while match:
            _update_winner(winners, distance_sums, match)
            match //= 2


@kernel(inline="always")
def _update_winner(winners: np.ndarray, distance_sums: np.ndarray, match: int) -> None:
    earlier, later = winners[2 * match], winners[2 * match + 1]
    winners[match] = earlier if distance_sums[earlier] < distance_sums[later] else later


@kernel()
def _distance_sum(
    tree: Tree,
    i: int,
    used: np.ndarray,
    squared: np.ndarray,
    listed: np.ndarray,
    cosine: bool,
    best: np.ndarray,
    indices: np.ndarray,
    new_scratch: Scratch,
) -> float:
    """The sum of the distances from point i to the k + 1 nearest that are left, itself included."""
    filled = 0
    for position in range(len(squared)):
        if filled < len(best) and (used[listed[position]] or squared[position] == np.inf):
            best[filled], filled = squared[position], filled + 1
    if filled < len(best):
        _search_around(tree, i, 1, False, best, indices, new_scratch)
    total, far = best.dtype.type(0), best.dtype.type(FAR)
    for entry in best:
        total += min(_distance(entry, cosine), far)
    return total
