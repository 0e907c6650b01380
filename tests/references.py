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


def spaced_dns(fitness, descriptors, k, spacing, count, power, edge, rank):
    alive, gaps, tiny = living(fitness), cdist(descriptors, descriptors), np.finfo("f4").tiny
    if len(alive) < 2:
        return np.where(fitness > -INF, INF, -INF)
    near = {i: nearest(gaps[i], [j for j in alive if j != i], count) for i in alive}
    unit = np.mean([gaps[i, near[i][:4]].mean() for i in alive]) or 1
    order, merit = sorted(alive, key=lambda j: -fitness[j]), np.full(len(fitness), -INF)
    ranks = {i: 1 - 2 * place / len(alive) for place, i in enumerate(order)}
    for i in alive:
        merit[i] = ranks[i] - spacing * np.exp(-((gaps[i, near[i]] / unit) ** 2)).sum()
    scores = dominated_novelty(merit, descriptors, k, "older")
    for i in (i for i in alive if scores[i] < INF):
        room = gaps[i, near[i]].mean()
        aside = np.linalg.norm(descriptors[near[i]].mean(0) - descriptors[i]) / room if room else 0
        product = max(scores[i], tiny) * np.float64(max(room, tiny)) ** power
        scores[i] = np.log(product) + edge * aside + rank * ranks[i]
    scores[order[0]] = INF
    return scores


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


def annealed_grid(fitness, cells, thresholds, survivors, rate):
    """The scores, the new thresholds, and each offspring's improvement."""
    scores, after = np.full(len(fitness), -INF), np.array(thresholds, float)
    improvement = np.full(len(fitness), -INF)
    for cell in set(cells[living(fitness)]):
        members = [i for i in living(fitness) if cells[i] == cell]
        old, young = [i for i in members if i < survivors], [i for i in members if i >= survivors]
        level = max(fitness[old], default=-INF) if rate == 1 else thresholds[cell]
        improvement[young] = fitness[young] - (level if level > -INF else 0)
        if accepted := [i for i in young if fitness[i] > level]:
            kept = (1 - rate) ** len(accepted)
            after[cell] = kept * max(level, -1e30) + (1 - kept) * np.mean(fitness[accepted])
        if winners := accepted or old:
            scores[max(winners, key=lambda i: (fitness[i], -i))] = max(fitness[winners])
    return scores, after, improvement[survivors:]


def annealed_field(fitness, descriptors, heights, survivors, rate, width, count, emptiness):
    """Each offspring's improvement, and everybody's new height."""
    scores = dominated_novelty(fitness, descriptors, 3, "older")[:survivors]
    spacing = np.exp(np.mean(np.log([s for s in scores if 0 < s < INF] or [1])))
    gaps, after = cdist(descriptors, descriptors), np.array(heights, float)
    weights = np.zeros((len(fitness), len(fitness)))
    for i in (i for i in living(fitness) if i >= survivors):
        near = nearest(gaps[i], living(fitness[:survivors]), count)
        weights[i, near] = np.exp(-0.5 * (gaps[i, near] / (width * spacing)) ** 2)
        weights[i] /= weights[i].sum() + emptiness
    improvement = fitness - weights @ heights
    for j in range(survivors):
        if (pulls := weights[:, j] * (improvement > 0)).sum():
            after[j] += (1 - (1 - rate) ** pulls.sum()) * np.average(
                improvement.clip(0), weights=pulls
            )
    return improvement[survivors:], np.r_[after[:survivors], (weights @ after)[survivors:]]


def cma_step(mean, sigma, covariance, paths, age, parents):
    """Hansen's update from the parents, best first. Cholesky's factor whitens the sigma path."""
    n, mu = len(mean), len(parents)
    weights = np.log(mu + 0.5) - np.log(np.arange(1, mu + 1))
    weights /= weights.sum()
    mu_eff, steps = 1 / (weights**2).sum(), (parents - mean) / sigma
    cc, cs = (4 + mu_eff / n) / (n + 4 + 2 * mu_eff / n), (mu_eff + 2) / (n + mu_eff + 5)
    c1 = 2 / ((n + 1.3) ** 2 + mu_eff)
    cmu = min(1 - c1, 2 * (mu_eff - 2 + 1 / mu_eff) / ((n + 2) ** 2 + mu_eff))
    white = np.linalg.solve(np.linalg.cholesky(covariance), weights @ steps)
    ps = (1 - cs) * paths[0] + np.sqrt(cs * (2 - cs) * mu_eff) * white
    h = ps @ ps / n / (1 - (1 - cs) ** (2 * (age + 1))) < 2 + 4 / (n + 1)
    pc = (1 - cc) * paths[1] + h * np.sqrt(cc * (2 - cc) * mu_eff) * (weights @ steps)
    rank_one = np.outer(pc, pc) + (1 - h) * cc * (2 - cc) * covariance
    rank_mu = sum(w * np.outer(y, y) for w, y in zip(weights, steps, strict=True))
    damping = 1 + 2 * max(0, np.sqrt((mu_eff - 1) / (n + 1)) - 1) + cs
    sigma *= np.exp(min(1, cs / damping * (ps @ ps / n - 1) / 2))
    return (
        weights @ parents,
        sigma,
        (1 - c1 - cmu) * covariance + c1 * rank_one + cmu * rank_mu,
        (ps, pc),
    )


def fronts(objectives, cells, alive):
    def beats(j, i):
        return (objectives[j] >= objectives[i]).all() and (
            (objectives[j] > objectives[i]).any() or j < i
        )

    members = np.flatnonzero(alive)
    return [i for i in members if not any(cells[j] == cells[i] and beats(j, i) for j in members)]


def hypervolume(heights):
    """Of whole numbers: the unit cubes that lie under some point."""
    corners = (
        np.indices([int(heights.max(initial=0)) + 1] * heights.shape[1])
        .reshape(heights.shape[1], -1)
        .T
    )
    return (corners[:, None] < heights).all(2).any(1).sum()
