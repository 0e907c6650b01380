"""Works out a run's sizes and its length from the most evaluations that it may make."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import jax

from nichekit.engine import contracts
from nichekit.engine.errors import SettingError, UserError
from nichekit.engine.loop import Loop
from nichekit.engine.types import State

ASSUMED = 5000  # the budget that the sizes suit, where a task has a space and there is none
_MOST_SURVIVORS, _MOST_OFFSPRING = 1024, 256


def sizes(evaluations: int, repeats: int = 1) -> dict[str, int]:
    """The settings that suit a budget. Both sizes grow as its square root."""
    genotypes = max(1, evaluations // repeats)
    root = math.sqrt(genotypes)
    usual = min(_MOST_OFFSPRING, genotypes, max(4, round(0.45 * root)))
    near = range(math.ceil(0.8 * usual), min(_MOST_OFFSPRING, genotypes, int(1.2 * usual)) + 1)
    batch_size = min(near, key=lambda size: (genotypes % size, abs(size - usual)))
    return {
        "population_size": min(_MOST_SURVIVORS, max(8, round(2 * root))),
        "batch_size": batch_size,
    }


def cost_of_a_generation(loop: Loop) -> int:
    """The most evaluations in one generation. A sampling shares the batch, and adds nothing."""
    return loop.sampling.cost * (loop.batch_size + loop.reevaluate * loop.population_size)


def require_usual_cost(loop: Loop, shapes: State) -> None:
    """Refuses a sampling that evaluates more in a generation than the budget has allowed for."""
    if not loop.sampling.choose:
        return
    survivors = replace(shapes.population, encoded=None)
    _, chosen = jax.eval_shape(loop.sampling.choose, shapes.sampling, jax.random.key(0), survivors)
    if loop.sampling.cost * (loop.offspring_size + len(chosen.alive)) > cost_of_a_generation(loop):
        raise UserError(
            f"{contracts.label(loop.sampling).capitalize()} evaluates more than a batch in each "
            "generation, so `evaluations` cannot be kept to. Give `generations` instead."
        )


def generations(loop: Loop, settings: Mapping[str, Any], first_count: int | None) -> int:
    """How many whole generations the budget pays for, after the first and the correction.

    `first_count` is the number of first genotypes, if the user gave those.
    """
    budget, first = settings["evaluations"], loop.sampling.cost * (first_count or loop.batch_size)
    reserve = settings.get("corrected_samples", 0) * loop.population_size
    if first + reserve > budget:
        correction = f", and the correction {reserve}" if reserve else ""
        raise SettingError(
            "evaluations", f"is {budget}, but the first generation alone takes {first}{correction}."
        )
    return min(2**31 - 1, (budget - first - reserve) // cost_of_a_generation(loop))
