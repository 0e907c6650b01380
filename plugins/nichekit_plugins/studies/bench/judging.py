"""Runs rules on the suite as a sweep, sets them beside the rivals, and writes the verdict."""

from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from nichekit import UserError
from nichekit.experiments import RunSpec
from nichekit_plugins.reports import pages
from nichekit_plugins.studies import dispatch, folder, outputs, plan, trainings
from nichekit_plugins.studies.across_tasks import estimates, report
from nichekit_plugins.studies.across_tasks.estimates import Score
from nichekit_plugins.studies.bench import suite as suites
from nichekit_plugins.studies.bench import timing
from nichekit_plugins.studies.bench.suite import BASELINE, Suite
from nichekit_plugins.studies.folder import Job
from nichekit_plugins.studies.plan import Alternative, Variant
from nichekit_plugins.studies.summary import RunSummary

PAGE = "report.html"
RUNS = "runs"


class Judgement(NamedTuple):
    """What the command shows. A rule with a failed run has no verdict and is not in the table."""

    table: Sequence[Sequence[str]]
    verdicts: Sequence[str]
    warnings: Sequence[str]
    failures: Mapping[Job, str]


def judge(
    suite: Suite,
    rules: Sequence[str],
    bindings: Sequence[str],
    seeds: int,
    out: Path,
    workers: int | None = None,
    client: object = None,
) -> Judgement:
    """Makes the runs that `out` does not have yet, and writes the results of these rules there."""
    if out.exists() and not folder.is_sweep(out / RUNS) and (out.is_file() or any(out.iterdir())):
        raise UserError(f"{out} is not empty and holds no bench. Choose another --out.")
    scores, costs = suite.rival_scores(), suite.rival_costs()
    entries = _entries(suite, rules, bindings, taken={BASELINE, *costs})
    variants = _plan(suite, entries, bindings, seeds)
    baseline = _plan(suite, [Alternative(BASELINE, label=BASELINE)], (), seeds)
    # The timing comes first, since it finds a rule that cannot run at all.
    seconds = _time([*variants, *baseline])
    costs |= {name: taken / seconds[BASELINE] for name, taken in seconds.items()}
    if not scores:
        variants += baseline
    jobs = folder.prepare(out / RUNS, variants)
    failures = dispatch.run_for_a_command(jobs, workers, client)
    factors = dict(zip(jobs, (v.factors for v in variants for _ in v.seeds), strict=True))
    failed = {factors[job]["algorithm"] for job in failures}
    scores += [_score(job, f) for job, f in factors.items() if f["algorithm"] not in failed]
    if not any(score.method == BASELINE for score in scores):
        return Judgement([], [], [], failures)
    summary = estimates.summarise(scores, BASELINE)
    notes = [f"{name} is left out: some of its runs failed." for name in sorted(failed)]
    notes += _notes_on_operators(entries, bindings)
    summary = summary._replace(left_out=[*summary.left_out, *notes])
    judged = dict.fromkeys(entry.label for entry in entries if entry.label in summary.methods)
    verdicts = [report.verdict(summary, name) for name in judged]
    _write(out, suite, summary, scores, costs, seconds, verdicts)
    table = report.overall_table(summary, costs)
    return Judgement(table, verdicts, report.warnings(summary), failures)


def _entries(
    suite: Suite, rules: Sequence[str], bindings: Sequence[str], taken: set[str]
) -> list[Alternative]:
    """An alternative for each rule or training, under a label that no rival has."""
    blank = RunSpec()
    entries = plan.labelled(blank, [Alternative(rule) for rule in dict.fromkeys(rules)])
    for entry in entries:
        suite.require_unchanged(RunSpec.from_command([entry.name]).statements())
        if blank.role_of(entry.name) != "competition":
            raise UserError(
                f"{entry.name} does not choose one competition. Name a competition, a Python file "
                "that registers just one, a gin file that sets run.competition, or a training."
            )
    bound = RunSpec.from_command([], bindings).statements()
    suite.require_unchanged(bound)
    if any(statement.key == "run.competition" for statement in bound):
        raise UserError("Name the competition as a RULE, and not with -b.")
    return [e._replace(label=f"{e.label} (yours)") if e.label in taken else e for e in entries]


def _plan(
    suite: Suite, entries: Sequence[Alternative], bindings: Sequence[str], seeds: int
) -> list[Variant]:
    tasks = [Alternative(str(config), label=name) for name, config in suite.tasks.items()]
    shared = RunSpec.from_command([str(suite.sizes)], bindings)
    variants = plan.make_variants(shared, [tasks, entries], {}, seeds)
    if broken := next((variant for variant in variants if variant.error), None):
        raise UserError(f"{broken.factors['algorithm']}: {broken.error}")
    return variants


def _time(variants: Sequence[Variant]) -> dict[str, float]:
    """The seconds that a generation takes under each rule, in its first variant."""
    first: dict[str, Variant] = {}
    for variant in variants:
        first.setdefault(variant.factors["algorithm"], variant)
    return {name: timing.seconds_a_generation(variant) for name, variant in first.items()}


def _notes_on_operators(entries: Sequence[Alternative], bindings: Sequence[str]) -> list[str]:
    changing = {
        entry.label: None
        for entry in entries
        for statement in RunSpec.from_command([entry.name], bindings).statements()
        if statement.key == "run.reproduction" or statement.name == "iso_line"
    }
    return [f"{name} also changes the operator, which the rivals do not." for name in changing]


def _score(job: Job, factors: Mapping[str, str]) -> Score:
    finals = RunSummary.read(job.run, job.variant.name, factors).finals
    value = finals.get("corrected_qd_score", finals["qd_score"])
    training = factors.get(trainings.AXIS, "")
    return Score(factors["algorithm"], factors["task"], job.seed, value, training)


def _write(
    out: Path,
    suite: Suite,
    summary: estimates.Summary,
    scores: Sequence[Score],
    costs: Mapping[str, float],
    seconds: Mapping[str, float],
    verdicts: Sequence[str],
) -> None:
    columns = ("algorithm", "task", "seed", "score", "training")
    outputs.write_table(out / "scores.csv", [dict(zip(columns, s, strict=True)) for s in scores])
    caption = (
        f"The final QD score, as a share of that of {BASELINE}, on nichekit's {suite.title}. "
        + suites.describe(suite.sizes)
    )
    runs = Counter(score.method for score in scores)
    pages.write(
        out / PAGE,
        "bench.html",
        title=f"Bench: {out.resolve().name}",
        verdicts=verdicts,
        across=report.write(out, summary, outputs.Pictures(out / "figures"), caption, costs),
        seeds={name: runs[name] // len(suite.tasks) for name in summary.methods},
        seconds=seconds,
        timed_task=next(iter(suite.tasks)),
        tasks={name: suites.describe(config) for name, config in suite.tasks.items()},
    )
