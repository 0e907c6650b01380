"""Plans more runs of a sweep from its folder alone, as a colleague who was sent it would."""

import logging
from dataclasses import replace
from pathlib import Path

from nichekit import UserError, require
from nichekit.experiments import RunSpec
from nichekit_plugins.studies import folder, plan
from nichekit_plugins.studies.plan import Variant

_log = logging.getLogger("nichekit")


def variants(path: Path, seeds: int | None, changes: RunSpec) -> list[Variant]:
    """Every stored variant, with these `changes` on top. By default it keeps its seeds."""
    if seeds is not None:
        require.integer("--seeds", seeds, most=10**6)
    planned, from_python = [], []
    for name, entry in folder.read_index(path).items():
        if not folder.is_built(path / name):
            continue
        if folder.StoredVariant.read(path / name).provenance.python_roles:
            from_python.append(name)
            continue
        variant = plan.build(changes.on_top_of(path / name), entry["factors"], seeds or 0, [])
        if variant.error:  # which in a new sweep would remove the variant's config
            raise UserError(f"{path / name} cannot be built here. {variant.error}")
        planned.append(replace(variant, stored_name=name, seeds=variant.seeds or entry["seeds"]))
    note = (
        f"The variants {', '.join(from_python)} have parts that came from Python, which a folder "
        "does not hold. To add to them, run the script that made them."
    )
    if not planned:
        raise UserError(note if from_python else f"{path} holds no variant that can be run.")
    if from_python:
        _log.warning("%s", note)
    return planned
