"""Defines what meta-training varies: a model's weights, or a hand-written rule's parameters."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from nichekit import Competition, UserError, files, require
from nichekit.kit import Tree
from nichekit.require import SettingError
from nichekit_plugins.learned.model import Learned, save_weights
from nichekit_plugins.learned.weights import with_types_of
from nichekit_plugins.studies.trainings import METHOD


@dataclass(frozen=True)
class Genome:
    """The values that the evolution strategy starts from, and how to use and save such values."""

    start: Tree
    sigma: float  # the strategy's first step size, unless one is set
    competition: Callable[[Tree], Competition]  # works on traced values
    file_name: str
    save: Callable[[Path, Tree, str], None]  # given the config that made it


def of_weights(model: Any) -> Genome:
    """The genome that varies the weights of a learned competition."""
    if not isinstance(model, Learned):
        raise SettingError(
            "competition",
            f"is '{model.name}', which has no weights. To tune its parameters, name them with "
            "their ranges: meta.tune = {'parameter': (low, high)}.",
        )

    def competition(tree: Tree) -> Learned:
        """Only the parameters vary. Flax's other collections hold constants and statistics."""
        weights = dict(model.weights)
        if "params" in weights:
            weights["params"] = with_types_of(weights["params"], tree["params"])
        return model.with_weights(weights)

    def save(path: Path, tree: Tree, config: str) -> None:
        save_weights(path, competition(tree), config)
        # The family's own factory has every setting that it was trained with. A file may not.
        name = model.family if _lines_of(config, f"{model.family}.weights ") else "learned"
        kept = _lines_of(config, "include ", f"{name}.")
        lines = [line for line in kept if not line.startswith(f"{name}.weights ")]
        _write_method(
            path, [*lines, f"run.competition = @{name}()", f"{name}.weights = {path.name!r}"]
        )

    # A strategy needs floats of at least 32 bits.
    start = jax.tree.map(lambda x: x.astype(jnp.promote_types(x.dtype, "f4")), model.weights)
    return Genome(start, 0.04, competition, "trained.npz", save)


def of_parameters(name: str, build: Callable[..., Competition], ranges: Any) -> Genome:
    """The genome that varies some parameters of the factory `build`, within their `ranges`.

    Each starts in the middle of its range, on a log scale if the whole range is above zero.
    """
    if not (isinstance(ranges, Mapping) and ranges):
        raise SettingError("tune", "must be like {'parameter': (low, high)}.")
    known = inspect.signature(build).parameters
    for parameter, span in ranges.items():
        require.choice("tune", parameter, known)
        require.interval("tune", span)
    for side in (0, 1):  # the factory's own checks cannot see traced values
        try:
            build(**{parameter: float(span[side]) for parameter, span in ranges.items()})
        except UserError as error:
            raise SettingError(
                "tune",
                f"gives {name} a value that it refuses: {error} Only real numbers can "
                "be tuned. Try whole ones with `nichekit sweep --vary`.",
            ) from None

    def values(genes: Mapping[str, Array]) -> dict[str, Array]:
        return {key: _interpolate(jax.nn.sigmoid(genes[key]), *ranges[key]) for key in ranges}

    def save(path: Path, genes: Tree, config: str) -> None:
        lines = [f"{name}.{key} = {float(value):.6g}" for key, value in values(genes).items()]
        fixed = [
            line
            for line in _lines_of(config, "include ", f"{name}.")
            if line.split(" ")[0].removeprefix(f"{name}.") not in ranges
        ]
        files.write_text(path, "\n".join([*fixed, f"run.competition = @{name}()", *lines, ""]))
        _write_method(path, [f"include {path.name!r}"])

    start = {parameter: jnp.zeros(()) for parameter in ranges}
    return Genome(start, 0.5, lambda genes: build(**values(genes)), "tuned.gin", save)


def _lines_of(config: str, *beginnings: str) -> list[str]:
    return [line for line in config.splitlines() if line.startswith(beginnings)]


def _write_method(beside: Path, lines: list[str]) -> None:
    files.write_text(beside.with_name(METHOD), "".join(f"{line}\n" for line in lines))


def _interpolate(share: Array, low: float, high: float) -> Array:
    return low * (high / low) ** share if low > 0 else low + (high - low) * share
