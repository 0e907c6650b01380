"""Each rule written straight from its definition, slowly, in float64."""

import numpy as np
from scipy.spatial.distance import cdist

INF = np.inf


def living(fitness):
    return [i for i, value in enumerate(fitness) if value > -INF]


def nearest(gaps, among, k):
    return sorted(among, key=lambda j: (gaps[j], j))[:k]


def novelty(gaps, among, k):
    return np.mean(np.sort(gaps[among])[:k]) if len(among) else INF


def dominated_novelty(fitness, descriptors, k, ties, queries=None):
    index, scores = np.arange(len(fitness)), []
    for i in index if queries is None else queries:
        counts = {"strict": False, "inclusive": index != i, "older": index < i}[ties]
        fitter = index[(fitness > fitness[i]) | ((fitness == fitness[i]) & counts)]
        gaps = cdist(descriptors[[i]], descriptors)[0]
        scores.append(novelty(gaps, fitter, k) if fitness[i] > -INF else -INF)
    return np.array(scores)


def map_elites(fitness, descriptors, centroids):
    elites = {}
    for i in living(fitness):
        cell = cdist(descriptors[[i]], centroids).argmin()
        if cell not in elites or fitness[i] > fitness[elites[cell]]:
            elites[cell] = i
    return np.array([f if i in elites.values() else -INF for i, f in enumerate(fitness)])


def threshold_elites(fitness, descriptors, threshold, rule, k, epsilon=0.1, settled=0):
    gaps, archive = cdist(descriptors, descriptors), []

    def change(new, old):
        with np.errstate(divide="ignore"):
            return 0.0 if new == old else (np.float64(new) - old) / abs(old)

    for i in living(fitness):
        near = nearest(gaps[i], archive, 2)
        if i < settled or not near or gaps[i, near[0]] > threshold:
            archive.append(i)
            continue
        rival = near[0]
        second = gaps[i, near[1]] if len(near) > 1 else INF
        others = [j for j in archive if j != rival]
        own, rivals = novelty(gaps[i], others, k), novelty(gaps[rival], others, k)
        if rule == "paper":
            wins = fitness[i] > fitness[rival] and (own > rivals or not others)
        elif rule == "authors":
            wins = fitness[i] > fitness[rival] and second > threshold
        else:
            changes = change(fitness[i], fitness[rival]), change(own, rivals)
            wins = (
                second > (1 - epsilon) * threshold and min(changes) >= -epsilon and sum(changes) > 0
            )
        if wins:
            archive = [*others, i]
    return np.array([f if i in archive else -INF for i, f in enumerate(fitness)])


def thin(points, size, k):
    gaps, kept = cdist(points, points), list(range(len(points)))
    while len(kept) > size:
        kept.remove(min(kept, key=lambda i: (novelty(gaps[i], [j for j in kept if j != i], k), -i)))
    return points[kept]


def novelty_and_beaten(fitness, descriptors, k):
    gaps = cdist(descriptors, descriptors)
    novelties, beaten = np.full(len(fitness), -INF), np.zeros(len(fitness))
    for i in living(fitness):
        near = nearest(gaps[i], [j for j in living(fitness) if j != i], k)
        novelties[i] = novelty(gaps[i], near, k)
        beaten[i] = sum(fitness[j] < fitness[i] for j in near)
    return novelties, beaten


def pareto_scores(first, second, alive):
    points, scores = np.column_stack([first, second]), np.full(len(first), -INF)
    left, number = list(np.flatnonzero(alive)), 0
    while left:
        front = [
            i
            for i in left
            if not any(
                (points[j] >= points[i]).all() and (points[j] > points[i]).any() for j in left
            )
        ]
        front.sort(key=lambda i: -first[i])
        for place, i in enumerate(front):
            crowding = 3.0
            if 0 < place < len(front) - 1:
                gaps = np.abs(points[front[place - 1]] - points[front[place + 1]])
                spans = np.ptp(points[front], axis=0)
                crowding = sum(gap / span for gap, span in zip(gaps, spans, strict=True) if span)
            scores[i] = crowding / 4 - number
        left, number = [i for i in left if i not in front], number + 1
    return scores


def fitness_sharing(fitness, descriptors, radius, alpha):
    gaps, scores = cdist(descriptors, descriptors), np.full(len(fitness), -INF)
    alive = living(fitness)
    for i in alive:
        crowd = sum(max(0, 1 - (gaps[i, j] / radius) ** alpha) for j in alive)
        scores[i] = (fitness[i] - fitness[alive].min()) / crowd
    return scores
