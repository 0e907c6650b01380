"""Says in words what a panel of runs shows, and what was run."""

import re
from collections.abc import Sequence

import numpy as np

from nichekit.experiments import format_number
from nichekit_plugins.reports import pages
from nichekit_plugins.studies import statistics
from nichekit_plugins.studies.panels import Panel

_MOST_NAMED = 4


def highest(panel: Panel, score: str) -> list[str]:
    """The variants with the highest mean of this score. There are several if they tie."""
    means = {name: values.mean() for name, values in panel.finals(score).items()}
    top = max((mean for mean in means.values() if np.isfinite(mean)), default=np.nan)
    return [name for name, mean in means.items() if mean == top]


def verdict(panel: Panel) -> str:
    """A sentence on which variant leads in the main score, and whether that could be luck."""
    finals = panel.finals(panel.main_score)
    broken = [name for name, values in finals.items() if not np.isfinite(values).all()]
    caveat = f" Some runs of {_listed(broken)} have no finite score." if broken else ""
    return _finding(panel) + caveat


def _finding(panel: Panel) -> str:
    score, leaders = panel.main_score, highest(panel, panel.main_score)
    name, where = _in_a_sentence(pages.heading(score)), f"On {task_of(panel)}"
    if not leaders:
        return f"{where}, no variant has a mean {name}."
    best, value = leaders[0], format_number(float(panel.finals(score)[leaders[0]].mean()))
    if len(panel.groups) == 1:
        return f"{where}, {quoted(best)} has a mean {name} of {value}."
    if len(leaders) > 1:
        return f"{where}, {_listed(leaders)} tie for the highest mean {name}, {value}."
    lead = f"{where}, {quoted(best)} has the highest mean {name}, {value}"
    tests = {t.b if t.a == best else t.a: t for t in panel.comparisons[score] if best in (t.a, t.b)}
    if not any(test.enough_seeds for test in tests.values()):
        return f"{lead}, but there are too few seeds to tell that from luck."
    if better := [other for other, test in tests.items() if winner(test) == other]:
        return f"{lead}, but most of its runs are significantly below those of {_listed(better)}."
    beaten = [other for other, test in tests.items() if winner(test) == best]
    if not (others := [other for other in tests if other not in beaten]):
        return f"{lead}, and is significantly above {_listed(beaten)}."
    if not beaten:
        return f"{lead}, but is not significantly above {_listed(others, 'or')}."
    return f"{lead}, significantly above {_listed(beaten)} but not {_listed(others, 'or')}."


def winner(test: statistics.Comparison) -> str:
    """The variant of a pair that is significantly higher, or "" if neither is."""
    return (test.a if test.a12 > 0.5 else test.b) if test.significant else ""


def task_of(panel: Panel) -> str:
    """The task's name, with whatever sets this panel apart from the others."""
    run = panel.runs[0]
    name = run.factors.get("task") or run.component_name("task") or "your task"
    if not panel.title or name in re.split(r"[,=@() ]+", panel.title):
        return panel.title or name
    return f"{name} ({panel.title})"


def shared_settings(panel: Panel) -> str:
    """What all of the panel's runs have in common: the task's settings and the budget."""
    run = panel.runs[0]
    settings = run.provenance.summary(["task"])
    listed = ", ".join(f"{key} = {value}" for key, value in settings.items() if key != "run.task")
    budget = f"Each run has {run.budget:,} evaluations."
    return f"{budget} The task has {listed}." if listed else budget


def too_few_seeds(variants: int) -> str:
    return (
        f"Too few seeds for significance: comparing {variants} variants takes at least "
        f"{statistics.seeds_needed(variants)} seeds of each."
    )


def quoted(name: str) -> str:
    """A variant's name for a sentence, in which a comma would seem to end it."""
    return f'"{name}"' if "," in name else name


def _in_a_sentence(heading: str) -> str:
    return heading if heading.startswith("QD") else heading[0].lower() + heading[1:]


def _listed(names: Sequence[str], last_word: str = "and") -> str:
    if len(names) > _MOST_NAMED:
        return f"{len(names)} variants"
    *first, last = map(quoted, names)
    return f"{', '.join(first)} {last_word} {last}" if first else last
