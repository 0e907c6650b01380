"""A small problem with every kind of parameter, named descriptors and a constraint."""

import numpy as np

import nichekit
from nichekit import Space

MATERIALS = ["steel", "=alu, 'é'", None, (64, 64)]
SPACE = Space(
    {"span (m)": (0.1, 0.7)},
    ribs=range(2, 30, 3),
    material=MATERIALS,
    rate=Space.log(1e-5, 1e-1),
    tiles=Space.array((2, 2), ["wall", "floor"]),
)
QUICK = {"reproduction": "gaussian", "metrics": [], "population_size": 16, "batch_size": 8}


def judge(design):
    fitness = design["ribs"] + (design["tiles"] == "wall").sum() + design["span (m)"]
    place = {"mass_kg": 1000 * design["span (m)"], "rate_log": np.log10(design["rate"])}
    return fitness, place, {"violation": max(0.0, design["ribs"] - 14.0)}


def task(calls=None, **options):
    def recorded(design):
        if calls is not None:
            calls.append(design)
        return judge(design)

    return nichekit.host_task(recorded, SPACE, workers=0, **options)


def is_inside(design):
    return (
        list(design) == list(SPACE.names)
        and type(design["span (m)"]) is type(design["rate"]) is float
        and 0.1 <= design["span (m)"] <= 0.7
        and 1e-5 <= design["rate"] <= 1e-1
        and type(design["ribs"]) is int
        and design["ribs"] in range(2, 30, 3)
        and design["material"] in MATERIALS
        and design["tiles"].shape == (2, 2)
        and set(design["tiles"].flat) <= {"wall", "floor"}
    )


def as_texts(designs):
    return sorted(
        repr({name: np.asarray(x, object).tolist() for name, x in d.items()}) for d in designs
    )
