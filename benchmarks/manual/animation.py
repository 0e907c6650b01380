"""Films four elites of a Walker run for the README: python -m benchmarks.manual.animation RUN."""

import json
import re
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image
from scipy.spatial.transform import Rotation

import nichekit

GAITS = [(0.3, 0.3), (0.9, 0.0), (0.0, 0.9), (0.9, 0.9)]  # each foot's share of time down
FRAMES, POINTS_A_METRE = range(100, 500, 5), 62


def episode(result: nichekit.Result, gait: tuple[float, float]) -> tuple[Any, dict[str, Any]]:
    """The fittest near this gait, and the data of its replay page."""
    everyone = result.population
    near = np.linalg.norm(everyone.descriptors - gait, axis=1).argsort()[:60]
    elite = result.nearest(everyone.descriptors[near[everyone.fitness[near].argmax()]])
    with tempfile.TemporaryDirectory() as folder:
        page = result.task.replay(elite.genotype, Path(folder, "elite"), elite.extras).read_text()
    return elite, json.loads(re.findall(r'type="application/json">(.*?)</script>', page)[0])


def ends(geom: dict[str, Any], frame: np.ndarray) -> np.ndarray:
    """Of a capsule, in the world [2, 3]."""
    points = np.outer([-1, 1], geom["half"])
    for pose in (geom["pose"], frame[geom["link"]]):
        points = Rotation.from_quat(pose[3:], scalar_first=True).apply(points) + pose[:3]
    return points


def picture(films: list[tuple[Any, dict[str, Any]]], step: int) -> Image.Image:
    figure = Figure(figsize=(8.8, 2.2), dpi=90)
    for place, (elite, film) in enumerate(films):
        frame = np.array(film["frames"][min(step, len(film["frames"]) - 1)])
        axes, x = figure.add_axes((place / 4 + 0.01, 0, 0.23, 0.86)), frame[0, 0]
        axes.set(xlim=(x - 1.17, x + 1.17), ylim=(-0.15, 2.05))
        axes.set_axis_off()
        title = "Feet down {:.0%} and {:.0%}".format(*elite.descriptor)
        axes.set_title(f"{title}\nFitness {elite.fitness:,.0f}", fontsize=9, y=0.95)
        for tile in range(int(2 * x) - 4, int(2 * x) + 4):
            axes.fill_between([tile / 2, tile / 2 + 0.5], -0.15, 0, color=("0.6", "0.8")[tile % 2])
        for geom in film["geoms"][::-1]:
            axes.plot(
                *ends(geom, frame).T[::2],
                color="C0" if geom["link"] > 3 else "C1" if geom["link"] else "0.3",
                linewidth=2 * geom["radius"] * POINTS_A_METRE,
                solid_capstyle="round",
            )
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    return Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB").quantize(32)


if __name__ == "__main__":
    run = nichekit.load(sys.argv[1])
    chosen = [episode(run, gait) for gait in GAITS]
    first, *rest = (picture(chosen, step) for step in FRAMES)
    pause = 1000 * FRAMES.step * chosen[0][1]["seconds"]
    out = Path(__file__).parents[2] / "docs/figures/walkers.gif"
    first.save(out, save_all=True, append_images=rest, duration=pause, loop=0, optimize=True)
