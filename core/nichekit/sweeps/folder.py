"""A sweep's folder. docs/sweeps.md describes its files."""

import json
import logging
import shutil
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import filelock

from nichekit.config import gin_files
from nichekit.engine.errors import UserError, from_command
from nichekit.files import storage
from nichekit.store.folder import Folder
from nichekit.sweeps import own_parts
from nichekit.sweeps.plan import Variant
from nichekit.sweeps.rows import digest

FORMAT = 3
_log = logging.getLogger("nichekit")


@dataclass(frozen=True)
class Job:
    """One seed of one variant, whose folder holds the config that all its seeds share."""

    variant: Path
    seed: int

    @property
    def name(self) -> str:
        return f"{self.variant.name}/seed-{self.seed}"

    @property
    def folder(self) -> Folder:
        return Folder(self.variant / f"seed-{self.seed}")

    @property
    def config(self) -> Path:
        return self.variant / "config.gin"

    @property
    def error_file(self) -> Path:
        return self.variant / f"seed-{self.seed}.error"

    @property
    def lock_file(self) -> Path:
        return self.variant / f".seed-{self.seed}.lock"

    def generations(self) -> int:
        return gin_files.settings(self.config)["run.generations"]

    def finished_at(self) -> int:
        """The last generation if the run has finished, else -1."""
        try:
            record = self.folder.read_record()
        except UserError:  # not begun, or damaged, which running the job will report
            return -1
        return record["generation"] if record["status"] == "finished" else -1


def is_sweep(path: Path) -> bool:
    return (path / "sweep.json").is_file()


def read(path: Path) -> list[tuple[Mapping[str, str], Job]]:
    """Every job that was ever planned in the folder, with its factors."""
    return [
        (entry["factors"], Job(path / name, seed))
        for name, entry in _variants(path).items()
        for seed in entry["seeds"]
    ]


def stored_settings(path: Path) -> list[dict[str, Any]]:
    configs = [path / name / "config.gin" for name in (_variants(path) if is_sweep(path) else ())]
    return [gin_files.settings(config) for config in configs if config.exists()]


def prepare(path: Path, variants: Sequence[Variant]) -> list[Job]:
    """Adds the variants to the folder and returns their jobs. Many processes may do so at once."""
    path = path.absolute()
    with storage.writing(path):
        others = [f for f in path.iterdir() if not f.name.startswith(".")] if path.exists() else []
        if others and not is_sweep(path):
            raise UserError(f"{path} is not empty and holds no sweep. Choose another folder.")
        path.mkdir(parents=True, exist_ok=True)
        with filelock.FileLock(path / ".lock"):
            known = _variants(path) if is_sweep(path) else {}
            stored = {name: path / name for name in known if (path / name / "config.gin").exists()}
            names = [_home(variant, stored) for variant in variants]
            homes = {path / name: variant for name, variant in zip(names, variants, strict=True)}
            outdated = [run for home, variant in homes.items() for run in _outdated(home, variant)]
            for home, variant in homes.items():
                before = known.get(home.name, {"factors": {}, "seeds": ()})
                seeds, factors = {*variant.seeds, *before["seeds"]}, before["factors"]
                known[home.name] = {"factors": factors | variant.factors, "seeds": sorted(seeds)}
            record = {"format": FORMAT, "variants": known}
            storage.write_text(path / "sweep.json", json.dumps(record, indent=1) + "\n")
            for run in outdated:
                shutil.rmtree(run.path)
            for home, variant in homes.items():
                _write(home, variant)
    return [Job(path / n, seed) for n, v in zip(names, variants, strict=True) for seed in v.seeds]


def missing(jobs: Sequence[Job]) -> list[Job]:
    """The jobs that have not finished, or that finished short of what is now asked."""
    jobs = list(dict.fromkeys(jobs))  # two variants may have turned out to be one
    wanted = {job.variant: job for job in jobs}
    lengths = {v: job.generations() if job.config.exists() else 0 for v, job in wanted.items()}
    ends = {job: job.finished_at() - lengths[job.variant] for job in jobs}
    if longer := [job for job in jobs if ends[job] > 0]:
        _log.warning("%d runs are already longer than asked, and stay so.", len(longer))
    return [job for job in jobs if ends[job] < 0]


def _variants(path: Path) -> dict[str, Any]:
    record = storage.read_record(path / "sweep.json", FORMAT, needs=("variants",))
    return record["variants"]


def _write(path: Path, variant: Variant) -> None:
    path.mkdir(exist_ok=True)
    if variant.error:
        (path / "config.gin").unlink(missing_ok=True)
        for seed in variant.seeds:
            storage.write_text(Job(path, seed).error_file, variant.error + "\n")
        return
    variant.saved.write(path)


def _home(variant: Variant, stored: Mapping[str, Path]) -> str:
    """Its folder's name: that of an earlier variant with the same settings, if any."""
    if variant.error or variant.name in stored:
        return variant.name
    now = gin_files.parse_settings(variant.saved.config)
    same = (name for name, folder in stored.items() if not _changes(folder, now, variant))
    return next(same, variant.name)


def _outdated(home: Path, variant: Variant) -> list[Folder]:
    """The failed runs that other settings or code made. Any other such run is an error."""
    now, failed = gin_files.parse_settings(variant.saved.config), []
    for run in (Folder(record.parent) for record in sorted(home.glob("seed-*/run.json"))):
        if variant.error or (changes := _changes(run.path, now, variant)):
            if run.read_record()["status"] != "failed":
                out = "--out" if from_command() else "`out`"
                raise UserError(
                    variant.error
                    or f"{run.path} was run with {changes[0]}. Choose another {out}, or delete "
                    f"{home} to run it again."
                )
            failed.append(run)
    return failed


def _changes(folder: Path, now: Mapping[str, Any], variant: Variant) -> list[str]:
    then = (
        {"run.initial": None}
        | gin_files.settings(folder / "config.gin")
        | {"run.seed": now.get("run.seed")}
    )
    return gin_files.differences(then, now) + [
        own_parts.change(folder / name, data)
        if name == own_parts.FILE
        else f"another version of {name}"
        for name, data in variant.saved.files.items()
        if not (folder / name).exists() or digest(folder / name) != digest(folder / name, data)
    ]
