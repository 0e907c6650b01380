"""An episode as Brax's viewer page."""

from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np
from brax import base
from brax.io import html
from jax import Array


def poses(state: Any) -> Array:
    """Each link's position and rotation [links, 7]."""
    return jnp.hstack([state.pipeline_state.x.pos, state.pipeline_state.x.rot])


def write(env: Any, frames: np.ndarray, stem: Path) -> Path:
    none = np.zeros(0)
    states = [
        base.State(none, none, base.Transform(frame[:, :3], frame[:, 3:]), None, None)
        for frame in frames
    ]
    page = html.render(env.sys.tree_replace({"opt.timestep": env.dt}), states, "100vh", colab=False)
    path = stem.with_name(f"{stem.name}.html")
    path.write_text(page, encoding="utf-8")
    return path
