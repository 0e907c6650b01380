"""A sweep's folder: its variants, their jobs, and which stored runs may stay in it.

docs/sweeps.md describes its files.
"""

import contextlib
import json
import logging
import shutil
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import filelock

from nichekit import UserError, commands, files
from nichekit.experiments import Provenance, RunSpec, StoredRun, free_name
from nichekit_plugins.studies.plan import Variant

FORMAT = 4
_log = logging.getLogger("nichekit")
_ALL_BUT_THE_SEED = ("task", "competition", "reproduction", "encoder", "metrics", "sampling", "run")
_VARIANT_RECORD = "variant.json"
OLD_VARIANT_RECORD = "python-parts.json"  # format 3's, which its runs have a copy of too


class StoredVariant(NamedTuple):
    """What a variant's folder says of it."""

    provenance: Provenance
    python_labels: list[str]

    @classmethod
    def read(cls, path: Path) -> "StoredVariant":
        record: dict[str, Any] = {"labels": []}
        for name in (OLD_VARIANT_RECORD, _VARIANT_RECORD):
            if (path / name).exists():
                record = json.loads(files.read_text(path / name))
        return cls(Provenance.from_folder(path, record), record["labels"])


@dataclass(frozen=True)
class Job:
    """One seed of one variant, whose folder holds the config that all its seeds share."""

    variant: Path
    seed: int

    @property
    def name(self) -> str:
        return f"{self.variant.name}/seed-{self.seed}"

    @property
    def run(self) -> StoredRun:
        return StoredRun(self.variant / f"seed-{self.seed}")

    @property
    def error_file(self) -> Path:
        return self.variant / f"seed-{self.seed}.error"

    @property
    def lock_file(self) -> Path:
        return self.variant / f".seed-{self.seed}.lock"

    def finished_at(self) -> int:
        """The last generation if the run has finished, else -1."""
        try:
            record = self.run.read_record()
        except UserError:  # not begun, or damaged, which running the job will report
            return -1
        return record["generation"] if record["status"] == "finished" else -1


def is_sweep(path: Path) -> bool:
    return (path / "sweep.json").is_file()


def is_built(variant: Path) -> bool:
    """Whether a variant's folder has its config, which it lacks if building it failed."""
    return (variant / "config.gin").exists()


def planned_generations(variant: Path) -> int:
    """How long a variant's runs are now meant to be, or 0 if it could not be built."""
    return settings_of(variant)["run.generations"] if is_built(variant) else 0


def settings_of(variant: Path) -> dict[str, Any]:
    """What the config of a variant that has been built binds."""
    return Provenance.from_stored(files.read_text(variant / "config.gin"), {}, {}).settings


def read_jobs(path: Path) -> list[tuple[Mapping[str, str], Job]]:
    """Every job that was ever planned in the folder, with its variant's factors."""
    return [
        (entry["factors"], Job(path / name, seed))
        for name, entry in read_index(path).items()
        for seed in entry["seeds"]
    ]


def with_stored_defaults(spec: RunSpec, path: Path) -> RunSpec:
    """A sweep that goes on keeps the defaults that its earlier variants were made with."""
    for name in read_index(path):
        if is_built(path / name):
            spec = spec.with_defaults_of(path / name, _is_recent(path / name))
    return spec


def _is_recent(variant: Path) -> bool:
    """Whether the variant and all its runs were made in this format."""
    formats = []
    for record in variant.glob("seed-*/run.json"):
        with contextlib.suppress(UserError):  # running its job will report the damage
            formats.append(StoredRun(record.parent).read_record()["format"])
    return (variant / _VARIANT_RECORD).exists() and min(formats, default=FORMAT) >= FORMAT


def differences(then: Provenance, now: Provenance, ignoring: Iterable[str] = ()) -> list[Any]:
    """How two variants differ, which is in anything but the seed and the kinds to ignore."""
    return [d for d in then.differences(now, _ALL_BUT_THE_SEED) if d.kind not in ignoring]


def prepare(path: Path, variants: Sequence[Variant]) -> list[Job]:
    """Adds the variants to the folder and returns their jobs. Many processes may do so at once."""
    path = path.absolute()
    with files.writing(path):
        others = [f for f in path.iterdir() if not f.name.startswith(".")] if path.exists() else []
        if others and not is_sweep(path):
            raise UserError(f"{path} is not empty and holds no sweep. Choose another folder.")
        path.mkdir(parents=True, exist_ok=True)
        with filelock.FileLock(path / ".lock"):
            index = read_index(path)
            stored = {n: StoredVariant.read(path / n) for n in index if is_built(path / n)}
            names = [_folder_name(variant, stored) for variant in variants]
            homes = {path / name: variant for name, variant in zip(names, variants, strict=True)}
            outdated = [run for home, variant in homes.items() for run in _outdated(home, variant)]
            _warn_of_other_packages(path)
            for home, variant in homes.items():
                before = index.get(home.name, {"factors": {}, "seeds": ()})
                seeds, factors = {*variant.seeds, *before["seeds"]}, before["factors"]
                index[home.name] = {"factors": factors | variant.factors, "seeds": sorted(seeds)}
            record = {"format": FORMAT, "variants": index}
            files.write_text(path / "sweep.json", json.dumps(record, indent=1) + "\n")
            for run in outdated:
                _set_aside(run)
            for home, variant in homes.items():
                _write_variant(home, variant)
    return [Job(path / n, seed) for n, v in zip(names, variants, strict=True) for seed in v.seeds]


def missing(jobs: Sequence[Job]) -> list[Job]:
    """The jobs that have not finished, or that finished short of what is now asked."""
    jobs = list(dict.fromkeys(jobs))  # two variants may have turned out to be one
    lengths = {variant: planned_generations(variant) for variant in {job.variant for job in jobs}}
    excess = {job: job.finished_at() - lengths[job.variant] for job in jobs}
    if longer := [job for job in jobs if excess[job] > 0]:
        _log.warning("%d runs are already longer than asked, and stay so.", len(longer))
    return [job for job in jobs if excess[job] < 0]


def read_index(path: Path) -> dict[str, Any]:
    """Each variant's factors and seeds, by its name. There are none if no sweep is there yet."""
    if not is_sweep(path):
        return {}
    return files.read_record(path / "sweep.json", FORMAT, needs=("variants",))["variants"]


def _warn_of_other_packages(path: Path) -> None:
    """Another version of JAX, say, may change results, though that is not known."""
    by_versions = {}
    for record in path.glob("*/seed-*/run.json"):
        with contextlib.suppress(UserError):  # the report will list a damaged run
            run = StoredRun(record.parent)
            by_versions[str(run.read_record().get("versions"))] = run
    changes = {change for run in by_versions.values() for change in run.read_package_changes()}
    if changes:
        message = "%s has runs that were made with %s. New runs are pooled with them."
        _log.warning(message, path, "; ".join(sorted(changes)))


def _write_variant(path: Path, variant: Variant) -> None:
    path.mkdir(exist_ok=True)
    if not variant.provenance:
        (path / "config.gin").unlink(missing_ok=True)
        for seed in variant.seeds:
            files.write_text(Job(path, seed).error_file, variant.error + "\n")
        return
    record = {"labels": variant.python_labels, **variant.provenance.to_record()}
    files.write_text(path / _VARIANT_RECORD, json.dumps(record, indent=1) + "\n")
    variant.experiment.saved.write(path)


def _folder_name(variant: Variant, stored: Mapping[str, StoredVariant]) -> str:
    """The variant's own name, or that of a stored variant which is the same."""
    if variant.provenance and variant.name not in stored:
        for name, (provenance, labels) in stored.items():
            same_labels = labels == variant.python_labels
            if same_labels and not differences(provenance, variant.provenance, ["unknown"]):
                return name
    return variant.name


def _outdated(home: Path, variant: Variant) -> list[StoredRun]:
    """The variant's failed runs that had other settings or code. Any other such run is refused."""
    outdated, doubts = [], dict[str, None]()
    for record in sorted(home.glob("seed-*/run.json")):
        run, changes = StoredRun(record.parent), []
        if variant.provenance:
            changes = differences(run.read_provenance(), variant.provenance)
            doubts |= {str(change): None for change in changes if change.kind == "unknown"}
            changes = [change for change in changes if change.kind != "unknown"]
            if not changes:
                continue
        if run.read_record()["status"] != "failed":
            raise UserError(variant.error or _refusal(run, changes))
        outdated.append(run)
    for doubt in doubts:
        _log.warning("%s has runs with %s. They are taken to be the same.", home, doubt)
    return outdated


def _set_aside(run: StoredRun) -> None:
    """Makes room for a new run. An old one that has evaluated anything is kept beside it."""
    if run.read_record()["generation"] < 0:
        shutil.rmtree(run.path)
        return
    kept = run.path.rename(free_name(f"failed-{run.path.name}", run.path.parent))
    _log.warning(
        "%s failed with other code or settings, so it starts anew. What it had found is in %s.",
        run.path,
        kept,
    )


def _refusal(run: StoredRun, changes: Sequence[Any]) -> str:
    # An edit changes the values that the code holds too, but the edit is what the user knows of.
    change = next((change for change in changes if change.kind == "code"), changes[0])
    out = "--out" if commands.from_command() else "`out`"
    return (
        f"{run.path} was run with {change}. Choose another {out}, or delete {run.path.parent} to "
        "run it again."
    )
