"""The rules that take individuals out one at a time. Their definitions are in `competition/`."""

from typing import Any

import numpy as np

from nichekit_plugins.geometry.compiled import search, surface
from nichekit_plugins.geometry.compiled import tree as trees
from nichekit_plugins.geometry.compiled.tree import NOBODY, Tree
from nichekit_plugins.geometry.compiled.vectors import LEAF, kernel
from nichekit_plugins.geometry.compiled.walk import Scratch, query, scratch

PAPER, AUTHORS, EPSILON = range(3)
_LISTED = 3  # spare neighbours found ahead, on all threads, so that few turns need a search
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
    """Who is alive once everybody from `settled` on has met its nearest earlier neighbour."""
    alive, index = fitness > -np.inf, np.arange(len(fitness), dtype=np.int32)
    tree = trees.build(points, index, alive, surface.find(points, alive))
    with np.errstate(over="ignore"):
        reach = np.maximum(
            (2 * threshold if cosine else threshold**2) * points.dtype.type(1.001),
            np.finfo(points.dtype).tiny,
        )
    listed = search.within(tree, np.where(index >= settled, index, 0), _LISTED, True, reach)
    spare = np.empty((2, max(k, 2)), points.dtype), np.empty(max(k, 2), np.int32)
    numbers = threshold[()], epsilon[()], points.dtype.type(1)
    _take_turns(
        tree,
        _places(tree),
        alive,
        fitness,
        *listed,
        *numbers,
        rule,
        k,
        cosine,
        *spare,
        scratch(points.dtype),
    )
    return (alive,)


def thin(
    points: np.ndarray, used: np.ndarray, *, size: int, k: int, cosine: bool = False
) -> tuple[np.ndarray]:
    """Which points are left when the most crowded, or the later of equals, go one by one."""
    used = used.copy()
    if (surplus := np.count_nonzero(used) - size) > 0:
        tree = trees.build(
            points, np.zeros(len(points), np.int32), used, surface.find(points, used)
        )
        listed = search.within(tree, np.ones(len(points), np.int32), 1 + k + _LISTED, False)
        width = 1 << (len(points) - 1).bit_length()
        room, winners = np.full(width, np.inf, points.dtype), np.arange(-width, width)
        spare = (
            np.empty(k + 1, points.dtype),
            np.empty(k + 1, np.int32),
            scratch(points.dtype),
        )
        _drop(tree, _places(tree), used, surplus, *listed, room, winners, cosine, *spare)
    return (used,)


def try_out(precision: np.dtype) -> None:
    """Compiles the kernels, and raises unless each removes the later of two clones."""
    points, number = np.array([[0], [0], [5]], precision), np.array(1, precision)
    found = (
        *threshold_filter(
            points, np.ones(3, precision), number, np.array(0), number, rule=PAPER, k=1
        ),
        *thin(points, np.ones(3, bool), size=2, k=1),
    )
    if any(left.tolist() != [True, False, True] for left in found):
        raise ArithmeticError("it removes the wrong points")


def _places(tree: Tree) -> np.ndarray:
    places = np.zeros(len(tree.points), np.int64)
    places[tree.indices[: tree.size]] = np.arange(tree.size)
    return places


@kernel(inline="always")
def _set_rank(tree: Tree, place: int, rank: int) -> None:
    tree.ranks[place // LEAF, place % LEAF] = rank


@kernel()
def _around(
    tree: Tree,
    i: int,
    limit: int,
    by_index: bool,
    best: np.ndarray,
    found: np.ndarray,
    spare: Scratch,
) -> None:
    for place in range(len(best)):
        best[place], found[place] = np.inf, 0
    query(tree, tree.located[i], tree.points[i], limit, by_index, best, found, spare)


@kernel(inline="always")
def _length(squared: Any, cosine: bool) -> Any:
    """On the unit sphere, a cosine distance is half the square of the Euclidean."""
    return squared * np.float32(0.5) if cosine else np.sqrt(squared)


@kernel(inline="always")
def _novelty(squared: np.ndarray, cosine: bool) -> float:
    total, count = squared.dtype.type(0), 0
    for each in squared:
        if each < np.inf:
            total, count = total + _length(each, cosine), count + 1
    return total / squared.dtype.type(count) if count else squared.dtype.type(np.inf)


@kernel(inline="always")
def _change(new: float, old: float, one: float) -> float:
    return one - one if new == old else (new - old) / abs(old)


@kernel()
def _take_turns(
    tree: Tree,
    places: np.ndarray,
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
    found: np.ndarray,
    spare: Scratch,
) -> None:
    for i in range(len(alive)):
        # Turns only ever remove neighbours, so whoever has none in reach now needs no turn.
        if not (alive[i] and _length(squared[i, 0], cosine) <= threshold):
            continue
        standing, best[0, 0], best[0, 1] = 0, np.inf, np.inf
        for place in range(squared.shape[1]):
            if (
                standing < 2
                and _length(squared[i, place], cosine) <= threshold
                and alive[listed[i, place]]
            ):
                best[0, standing], found[standing] = squared[i, place], listed[i, place]
                standing += 1
        if standing < 1 + (rule != PAPER) and _length(squared[i, -1], cosine) <= threshold:
            _around(tree, i, i, True, best[0, :2], found[:2], spare)
        rival, second = np.int64(found[0]), _length(best[0, 1], cosine)
        if not _length(best[0, 0], cosine) <= threshold:
            continue
        gain = _change(fitness[i], fitness[rival], one)
        wins = fitness[i] > fitness[rival] and (rule == PAPER or second > threshold)
        if rule == EPSILON:
            wins = gain >= -epsilon and second > (one - epsilon) * threshold
        if wins and rule != AUTHORS:
            _set_rank(tree, places[rival], NOBODY)
            _around(tree, i, i, False, best[0, :k], found[:k], spare)
            _around(tree, rival, i, False, best[1, :k], found[:k], spare)
            _set_rank(tree, places[rival], rival)
            own, theirs = _novelty(best[0, :k], cosine), _novelty(best[1, :k], cosine)
            change = _change(own, theirs, one)
            wins = (
                own > theirs or own == np.inf
                if rule == PAPER
                else change >= -epsilon and gain + change > 0
            )
        loser = rival if wins else i
        alive[loser] = False
        _set_rank(tree, places[loser], NOBODY)


@kernel()
def _drop(
    tree: Tree,
    places: np.ndarray,
    used: np.ndarray,
    surplus: int,
    squared: np.ndarray,
    listed: np.ndarray,
    room: np.ndarray,
    winners: np.ndarray,
    cosine: bool,
    best: np.ndarray,
    found: np.ndarray,
    spare: Scratch,
) -> None:
    """A drop only gives the others more room. So only the least figure needs bringing up to date.

    `winners` is a tournament over `room`: entry n holds the better of entries 2n and 2n + 1.
    """
    for i in range(len(used)):
        if used[i]:
            room[i] = _room(tree, i, used, squared[i], listed[i], cosine, best, found, spare)
    for match in range(len(room) - 1, 0, -1):
        _play(winners, room, match)
    while surplus:
        i = winners[1]
        now = _room(tree, i, used, squared[i], listed[i], cosine, best, found, spare)
        if not now > room[i]:
            used[i], now, surplus = False, np.inf, surplus - 1
            _set_rank(tree, places[i], NOBODY)
        room[i], match = now, (len(room) + i) // 2
        while match:
            _play(winners, room, match)
            match //= 2


@kernel(inline="always")
def _play(winners: np.ndarray, room: np.ndarray, match: int) -> None:
    earlier, later = winners[2 * match], winners[2 * match + 1]
    winners[match] = earlier if room[earlier] < room[later] else later


@kernel()
def _room(
    tree: Tree,
    i: int,
    used: np.ndarray,
    squared: np.ndarray,
    listed: np.ndarray,
    cosine: bool,
    best: np.ndarray,
    found: np.ndarray,
    spare: Scratch,
) -> float:
    """The sum of the distances to the k + 1 nearest that are left, of which one is itself."""
    standing = 0
    for place in range(len(squared)):
        if standing < len(best) and (used[listed[place]] or squared[place] == np.inf):
            best[standing], standing = squared[place], standing + 1
    if standing < len(best):
        _around(tree, i, 1, False, best, found, spare)
    total, far = best.dtype.type(0), best.dtype.type(FAR)
    for each in best:
        total += min(_length(each, cosine), far)
    return total
