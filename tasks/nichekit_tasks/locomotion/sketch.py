"""Turns the episodes of a few robots into moving line drawings, for explore.html."""

from typing import Any

import jax
import numpy as np

from nichekit import Population, plots

_MOST_ROBOTS = 12
_FRAMES = 80
_SECONDS = 4.0
_TURN, _TILT = 0.4, 0.35  # the camera's angles, in radians
_ACROSS = np.array([np.cos(_TURN), np.sin(_TURN), 0])
_UP = np.array([-np.sin(_TURN) * np.sin(_TILT), np.cos(_TURN) * np.sin(_TILT), np.cos(_TILT)])
_VIEW = np.stack([_ACROSS, _UP], 1)


def scene(replay: Any, model: Any, interval: float, steps: int, population: Population) -> Any:
    """Returns a `plots.Scene` of the first seconds of each episode, or None if it cannot.

    `interval` is the time between two steps, in seconds.
    """
    from nichekit_tasks.locomotion.viewer import geoms_of

    last = min(steps, round(_SECONDS / interval))
    times = np.unique(np.linspace(0, last, _FRAMES).round())
    frames = replay.frames_at(jax.tree.map(lambda x: x[:_MOST_ROBOTS], population), times)
    geoms = [geom for geom in geoms_of(model) if geom["link"] >= 0]
    if frames is None or not geoms:
        return None
    frames, limbs, widths = np.nan_to_num(frames), [], []
    for geom in geoms:  # a box is drawn along its longest side
        half = np.array(geom["half"], float)
        along = half * (np.arange(3) == half.argmax())
        ends = _transform(np.stack([-along, along]), np.array(geom["pose"]))
        limbs.append(_transform(ends, frames[:, :, geom["link"], None]) @ _VIEW)
        widths.append(2 * (geom["radius"] or np.sort(half)[1]))
    paths, lines = (frames[:, :, 0, :3] * [1, 1, 0]) @ _VIEW, np.stack(limbs, 2)
    reach = np.abs(lines[:, 0] - paths[:, 0, None, None]).max() + max(widths)
    floor = _floor_grid(frames[:, :, 0, :2], 3 * reach)
    return plots.Scene(paths, lines, np.array(widths), floor, 1.2 * reach, last * interval)


def _transform(points: np.ndarray, poses: np.ndarray) -> np.ndarray:
    """Rotates the points by each pose's quaternion, and then shifts them by its position."""
    once = np.cross(poses[..., 4:], points)
    return poses[..., :3] + points + 2 * (poses[..., 3:4] * once + np.cross(poses[..., 4:], once))


def _floor_grid(positions: np.ndarray, margin: float) -> np.ndarray:
    """Returns the projected lines of a grid on the floor, which reaches beyond all `positions`."""
    far = np.ceil(min(np.abs(positions).max() + margin, 200))
    along = [[[offset, -far, 0], [offset, far, 0]] for offset in np.arange(-far, far + 1)]
    return np.concatenate([along, np.array(along)[..., [1, 0, 2]]]) @ _VIEW
