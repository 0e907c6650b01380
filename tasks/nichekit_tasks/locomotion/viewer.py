"""Writes a robot's episode as two web pages that play it.

Our page (`player.html`) needs no network. Brax's page looks better, and needs one.
"""

from importlib import resources
from pathlib import Path
from typing import Any
from urllib.parse import quote

import jinja2
import numpy as np
from mujoco import mjtGeom


def write(env: Any, frames: np.ndarray, stem: Path) -> Path:
    """Writes both pages for `frames` [steps + 1, links, 7]. Returns ours, which links to Brax's."""
    from brax import base
    from brax.io import html

    online = stem.with_name(f"{stem.name}-brax.html")
    empty = np.zeros(0)
    states = [
        base.State(empty, empty, base.Transform(frame[:, :3], frame[:, 3:]), None, None)
        for frame in frames
    ]
    system = env.sys.tree_replace({"opt.timestep": env.dt})
    online.write_text(html.render(system, states, "100vh", colab=False), encoding="utf-8")
    return write_offline(env.sys.mj_model, env.dt, frames, stem, online.name)


def write_offline(
    model: Any, seconds: float, frames: np.ndarray, stem: Path, link: str = ""
) -> Path:
    """Writes only our page, for any MuJoCo model. `seconds` is the time between two frames."""
    offline = stem.with_name(f"{stem.name}.html")
    episode = {
        "seconds": float(seconds),
        "geoms": geoms_of(model),
        "frames": np.nan_to_num(frames).astype(float).round(4).tolist(),
    }
    template = (resources.files(__package__) / "player.html").read_text(encoding="utf-8")
    page = jinja2.Template(template, autoescape=True).render(
        title=stem.name, episode=episode, online=quote(link)
    )
    offline.write_text(page, encoding="utf-8")
    return offline


def geoms_of(model: Any) -> list[dict[str, Any]]:
    """Describes the shapes to draw: a capsule for a round geom, and a bounding box for others."""
    geoms = []
    for number in range(model.ngeom):
        kind, (x, y, z) = mjtGeom(model.geom_type[number]), model.geom_size[number]
        if kind in (mjtGeom.mjGEOM_PLANE, mjtGeom.mjGEOM_HFIELD):
            continue
        lengths = {mjtGeom.mjGEOM_SPHERE: 0, mjtGeom.mjGEOM_CAPSULE: y, mjtGeom.mjGEOM_CYLINDER: y}
        colour = model.geom_rgba[number, :3]
        geoms.append(
            {
                "link": int(model.geom_bodyid[number]) - 1,
                "pose": [*model.geom_pos[number].tolist(), *model.geom_quat[number].tolist()],
                "radius": float(x) if kind in lengths else 0,
                "half": np.array([0, 0, lengths[kind]] if kind in lengths else [x, y, z]).tolist(),
                "colour": [204, 140, 77] if (colour == 0.5).all() else (255 * colour).tolist(),
            }
        )
    return geoms
