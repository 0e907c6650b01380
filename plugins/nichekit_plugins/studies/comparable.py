"""Decides which finished runs are comparable, and warns when it cannot tell."""

import logging
from collections.abc import Sequence
from typing import Any

from nichekit_plugins.studies.summary import MEASURING_ROLES, RunSummary

_log = logging.getLogger("nichekit")


def sort_into_sets(runs: Sequence[RunSummary]) -> list[list[RunSummary]]:
    """Runs are set apart where they are known to differ. It warns if it cannot tell."""
    sets: list[list[RunSummary]] = []
    warnings: dict[str, None] = {}
    for run in runs:
        for members in sets:
            if _facts(run) != _facts(members[0]):
                continue
            # A variant's seeds are alike, so one of them stands for all.
            others = {member.variant: member for member in members}.values()
            pairs = [(other, d) for other in others for d in _differences(other, run)]
            certain = [d for _, d in pairs if _is_certain(d)]
            if not certain:
                members.append(run)
                warnings |= dict.fromkeys(
                    filter(None, (_mismatch_warning(run, *pair) for pair in pairs))
                )
                break
            if all(d.kind != "setting" for d in certain):
                warnings[f"Runs with another version of {certain[0].name} are shown apart."] = None
        else:
            sets.append([run])
    for warning in warnings:
        _log.warning("%s", warning)
    return sets


def describe(run: RunSummary, budget_name: str) -> dict[str, str]:
    """What a run was measured on and with, as texts by name, for the title of its set."""
    facts = _facts(run)
    budget = facts.pop("budget")
    return run.provenance.summary(MEASURING_ROLES) | facts | {budget_name: budget}


def _facts(run: RunSummary) -> dict[str, str]:
    """What must be equal beside the provenance. Little else is known of parts from Python."""
    facts, python_roles = {"budget": str(run.budget)}, run.provenance.python_roles
    if "task" in python_roles:
        facts["task"] = run.factors.get("task", "")
    if "metrics" in python_roles:
        facts["metrics"] = ", ".join(run.record["scores"])
    return facts


def _differences(first: RunSummary, second: RunSummary) -> list[Any]:
    """A file that only one of them has counts only if the other has one of its own instead."""
    forward = first.provenance.differences(second.provenance, MEASURING_ROLES)
    if any(difference.kind == "new file" for difference in forward):
        backward = second.provenance.differences(first.provenance, MEASURING_ROLES)
        if all(difference.kind != "new file" for difference in backward):
            return [difference for difference in forward if difference.kind != "new file"]
    return forward


def _is_certain(difference: Any) -> bool:
    """A file that serves other roles too may have been changed only for those."""
    if difference.kind == "file":
        return difference.roles <= set(MEASURING_ROLES)
    return difference.kind in ("setting", "package")


def _mismatch_warning(run: RunSummary, other: RunSummary, difference: Any) -> str:
    """The warning for two runs that are compared although they may differ."""
    if difference.kind in ("file", "new file"):
        return (
            f"These runs do not all have the same {difference.name}. If that changed their task "
            "or metrics, the tests between them mean nothing."
        )
    if run.variant == other.variant:
        return ""
    if difference.name == "task":
        return (
            "The tasks of these runs came from Python, and are not known to be the same. "
            "Those with equal bounds are taken to be one task."
        )
    return (
        "The metrics of these runs came from Python, and are not known to be the same. "
        "Those with equal settings are taken to be alike."
    )
