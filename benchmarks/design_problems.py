"""Design problems in real units, written in plain Python as a user would write them.

The defaults were tuned on `FOR_TUNING` alone, and `FOR_REPORTING` gives the figures. The welded
beam, the spring, the pressure vessel and the speed reducer are textbook problems.
"""

import collections
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from nichekit import Space

Design = dict[str, Any]
Verdict = tuple[float, dict[str, float], dict[str, float]]
CELLS_ACROSS = 10


class Problem(NamedTuple):
    """Every feasible design has a fitness above 0."""

    judge: Callable[[Design], Verdict]
    space: Space
    bounds: dict[str, tuple[float, float]]

    def score(self, fitness: Any, descriptors: Any) -> float:
        """The sum of the best fitness in each of 100 cells. Give it only the feasible."""
        low, high = np.array(list(self.bounds.values()), float).T
        shares = (np.reshape(descriptors, (-1, 2)) - low) / (high - low)
        cells = np.clip(shares * CELLS_ACROSS, 0, CELLS_ACROSS - 1).astype(int)
        best = np.zeros((CELLS_ACROSS, CELLS_ACROSS))
        np.maximum.at(best, tuple(cells.T), fitness)
        return float(best.sum())


def _limits(*ratios: float) -> dict[str, float]:
    """Each ratio must be at most 1."""
    return {"violation": float(sum(max(0.0, ratio - 1) for ratio in ratios))}


def welded_beam(design: Design) -> Verdict:
    weld, length, height, width = (design[n] for n in ("weld", "length", "height", "width"))
    radius = math.hypot(length / 2, (weld + height) / 2)
    inertia = 2 * math.sqrt(2) * weld * length * (length**2 / 12 + (weld + height) ** 2 / 4)
    direct, twist = (
        6000 / (math.sqrt(2) * weld * length),
        6000 * (14 + length / 2) * radius / inertia,
    )
    shear = math.sqrt(direct**2 + direct * twist * length / radius + twist**2)
    buckling = 102_372 * (1 - 0.0282346 * height) * height * width**3
    cost = 1.10471 * weld**2 * length + 0.04811 * height * width * (14 + length)
    limits = _limits(shear / 13_600, 16.8 / (width * height**2), weld / width, 6000 / buckling)
    return 10 / cost, {"height": height, "length": length}, limits


def spring(design: Design) -> Verdict:
    wire, coil, turns = design["wire"], design["coil"], design["turns"]
    index = max(coil / wire, 1.1)
    stress = (4 * index - 1) / (12_566 * (index - 1) * wire**3) * coil + 1 / (5108 * wire**2)
    limits = _limits(
        71_785 * wire**4 / (coil**3 * turns),
        stress,
        coil**2 * turns / (140.45 * wire),
        (wire + coil) / 1.5,
    )
    return 0.1 / ((turns + 2) * coil * wire**2), {"coil": coil, "turns": turns}, limits


def rota(design: Design) -> Verdict:
    """Shifts for four weeks. Runs of equal shifts are good, and a night before a day is bad."""
    shifts = design["shifts"]
    steady = (shifts[:, 1:] == shifts[:, :-1]).mean() + (shifts[1:] != shifts[:-1]).mean()
    harsh = ((shifts[:, :-1] == "night") & (shifts[:, 1:] == "day")).sum()
    shares = {name: float((shifts == name).mean()) for name in ("night", "off")}
    return float(steady / (1 + harsh)), shares, {"violation": 0.0}


_MATERIALS = {
    "steel": (210e9, 7850, 350e6),
    "aluminium": (70e9, 2700, 240e6),
    "titanium": (110e9, 4500, 800e6),
}


def crane_jib(design: Design) -> Verdict:
    """A box girder of five sections that carries 20 kN. Fitness is its moment for its mass."""
    modulus, density, strength = _MATERIALS[design["material"]]
    length, width, heights, walls = (
        design[n] for n in ("length_m", "width_m", "heights_m", "walls_m")
    )
    inertia = walls * heights**3 / 6 + width * walls * heights**2 / 2
    mass = density * (2 * walls * (heights + width)).mean() * length
    mass += design["ribs"] * density * width * heights.mean() * 0.01
    arms = length * np.linspace(1, 0, 6)
    stress = 20e3 * arms[:-1] * heights / 2 / inertia
    deflection = (20e3 * -np.diff(arms**3) / (3 * modulus * inertia)).sum()
    panel = np.minimum(heights, length / (design["ribs"] + 1))
    limits = _limits(*(2 * stress / strength), *(stress / (0.9 * modulus * (walls / panel) ** 2)))
    return (
        float(1000 * length / mass),
        {"mass_kg": float(mass), "deflection_m": float(deflection)},
        limits,
    )


def pressure_vessel(design: Design) -> Verdict:
    """The plates come in sixteenths of an inch."""
    shell, head = design["shell"] / 16, design["head"] / 16
    radius, length = design["radius"], design["length"]
    cost = 0.6224 * shell * radius * length + 1.7781 * head * radius**2
    cost += shell**2 * (3.1661 * length + 19.84 * radius)
    volume = math.pi * radius**2 * (length + 4 * radius / 3)
    limits = _limits(0.0193 * radius / shell, 0.00954 * radius / head, 1_296_000 / volume)
    return 6e4 / cost, {"radius": radius, "length": length}, limits


def speed_reducer(design: Design) -> Verdict:
    """About one random design in a thousand is feasible."""
    face, module, teeth = design["face"], design["module"], design["teeth"]
    (first, second), (thin, thick) = design["shafts"], (design["thin"], design["thick"])
    weight = 0.7854 * face * module**2 * (3.3333 * teeth**2 + 14.9334 * teeth - 43.0934)
    weight += -1.508 * face * (thin**2 + thick**2) + 7.4777 * (thin**3 + thick**3)
    weight += 0.7854 * (first * thin**2 + second * thick**2)
    pitch = module * teeth
    limits = _limits(
        *(27 / (face * module * pitch), 397.5 / (face * pitch**2), pitch / 40),
        *(1.93 * first**3 / (pitch * thin**4), 1.93 * second**3 / (pitch * thick**4)),
        math.sqrt((745 * first / pitch) ** 2 + 16.9e6) / (110 * thin**3),
        math.sqrt((745 * second / pitch) ** 2 + 157.5e6) / (85 * thick**3),
        *(5 * module / face, face / (12 * module)),
        *((1.5 * thin + 1.9) / first, (1.1 * thick + 1.9) / second),
    )
    return float(3e4 / weight), {"teeth": teeth, "thin": thin}, limits


def dungeon(design: Design) -> Verdict:
    """Fitness is the longest walk from the corner, times the share of treasure that it reaches."""
    tiles = design["tiles"]
    steps, queue = {(0, 0): 0}, collections.deque([(0, 0)])
    while queue:
        row, column = here = queue.popleft()
        for near in ((row + 1, column), (row - 1, column), (row, column + 1), (row, column - 1)):
            is_inside = 0 <= near[0] < 10 and 0 <= near[1] < 10
            if is_inside and near not in steps and tiles[near] != "wall":
                steps[near] = steps[here] + 1
                queue.append(near)
    treasure = tiles == "treasure"
    reached = (1 + sum(treasure[place] for place in steps)) / (1 + treasure.sum())
    shares = {"walls": float((tiles == "wall").mean()), "treasure": float(treasure.mean())}
    return float((1 + max(steps.values())) * reached), shares, {"violation": 0.0}


_CAPACITORS = {"ceramic": (0.02, 1e-4), "film": (0.001, 2e-3), "electrolytic": (0.1, 2e-5)}


def audio_filter(design: Design) -> Verdict:
    """A low-pass filter whose parts span several factors of ten. Fitness is low noise and size."""
    resistances, capacitances = design["resistances_ohm"], design["capacitances_f"]
    loss, bulk = _CAPACITORS[design["capacitor"]]
    time = math.sqrt(resistances.prod() * capacitances.prod())
    quality = 1 / (capacitances[1] * resistances.sum() / time + loss * design["stages"])
    noise = math.sqrt(design["stages"] * resistances.sum() / 1e3) * max(1, quality)
    size = design["stages"] * bulk * 1e9 * capacitances.sum()
    load = 1e3 / resistances.min()
    fitness = 10 * math.sqrt(design["stages"]) / (1 + noise + size + load)
    place = {"log_cutoff_hz": -math.log10(2 * math.pi * time), "quality": float(quality)}
    return float(fitness), place, _limits(quality / 5)


FOR_TUNING = {
    "welded beam": Problem(
        welded_beam,
        Space(weld=(0.1, 2), length=(0.1, 10), height=(0.1, 10), width=(0.1, 2)),
        {"height": (3, 10), "length": (0, 10)},
    ),
    "spring": Problem(
        spring,
        Space(wire=(0.05, 2), coil=(0.25, 1.3), turns=range(2, 16)),
        {"coil": (0.25, 1.3), "turns": (1.5, 15.5)},
    ),
    "rota": Problem(
        rota,
        Space(shifts=Space.array((4, 14), ["day", "late", "night", "off"])),
        {"night": (0, 0.7), "off": (0, 0.7)},
    ),
}
FOR_REPORTING = {
    "crane jib": Problem(
        crane_jib,
        Space(
            length_m=(4, 12),
            width_m=(0.1, 0.5),
            heights_m=Space.array(5, (0.1, 1)),
            walls_m=Space.array(5, (0.002, 0.03)),
            ribs=range(2, 13),
            material=list(_MATERIALS),
        ),
        {"mass_kg": (0, 2000), "deflection_m": (0, 0.2)},
    ),
    "pressure vessel": Problem(
        pressure_vessel,
        Space(shell=range(1, 100), head=range(1, 100), radius=(10, 200), length=(10, 200)),
        {"radius": (40, 200), "length": (10, 200)},
    ),
    "speed reducer": Problem(
        speed_reducer,
        Space(
            face=(2.6, 3.6),
            module=(0.7, 0.8),
            teeth=range(17, 29),
            shafts=Space.array(2, (7.3, 8.3)),
            thin=(2.9, 3.9),
            thick=(5, 5.5),
        ),
        {"teeth": (16.5, 28.5), "thin": (3.3, 3.9)},
    ),
    "dungeon": Problem(
        dungeon,
        Space(tiles=Space.array((10, 10), ["floor", "wall", "treasure"])),
        {"walls": (0, 0.6), "treasure": (0, 0.6)},
    ),
    "audio filter": Problem(
        audio_filter,
        Space(
            resistances_ohm=Space.array(2, Space.log(1e2, 1e6)),
            capacitances_f=Space.array(2, Space.log(1e-11, 1e-5)),
            stages=range(1, 5),
            capacitor=list(_CAPACITORS),
        ),
        {"log_cutoff_hz": (1, 5), "quality": (0, 5)},
    ),
}
