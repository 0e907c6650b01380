"""Plays individuals' episodes again, as they were evaluated, for replays and pictures."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from nichekit import Population
from nichekit.kit import Tree
from nichekit_tasks.episodes.player import Player


@dataclass(frozen=True, eq=False)
class Replay:
    """A task's `replay`, which can also give a few frames of several individuals."""

    player: Player
    show: Callable[[np.ndarray, Path], Path] | None

    def __call__(
        self, genotype: Tree, stem: str | Path, extras: Mapping[str, Any] | None = None
    ) -> Path:
        frames = self.player.all_frames(genotype, _start_keys(extras, 1)[0])
        return (self.show or _save_frames)(frames, Path(stem).expanduser())

    def frames_at(self, population: Population, times: np.ndarray) -> np.ndarray | None:
        """Returns each individual's frames at `times`, or None. See `Player.frames_at`."""
        keys = _start_keys(population.extras, len(population.fitness))
        return self.player.frames_at(population.genotypes, keys, times)


def _start_keys(extras: Mapping[str, Any] | None, count: int) -> Array:
    """Returns the keys that the episodes were evaluated with, or a fixed key if none were kept."""
    if extras and "start" in extras:
        return jax.random.wrap_key_data(jnp.asarray(extras["start"])).reshape(count)
    return jnp.repeat(jax.random.split(jax.random.key(0), 1), count)


def _save_frames(frames: np.ndarray, stem: Path) -> Path:
    path = stem.with_name(f"{stem.name}.npy")
    np.save(path, frames)
    return path
