"""Works out a sweep's variants from its axes and varied values, and builds each to check it."""

import contextlib
import itertools
import logging
import re
import zlib
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from nichekit import UserError, require
from nichekit.experiments import ComponentError, Provenance, RunSpec
from nichekit_plugins.studies import python_components, study_settings, trainings

_log = logging.getLogger("nichekit")
_AXIS_NAMES = {"task": "task", "competition": "algorithm"}  # by role. Any other is a "config"


class Alternative(NamedTuple):
    """One choice on an axis: the config `name`, or a Python `component` under that name.

    A config goes by its `label` in the report, if it has one. The trainings of one method share
    their label, and each has its own `training`.
    """

    name: str
    component: Any = None
    label: str = ""
    training: str = ""


@dataclass(frozen=True)
class Variant:
    """One combination of the choices, to be run once for each seed.

    Attributes:
        factors: The choice made on each axis, such as `algorithm` or `dns.k`.
        experiment: What `RunSpec.build` made of it, or None if that failed with an `error`.
        python_labels: The names of its alternatives that are Python objects.
        stored_name: The name of its folder, if it was read from one.
    """

    factors: Mapping[str, str]
    seeds: Sequence[int]
    experiment: Any = None
    provenance: Provenance | None = None
    error: str = ""
    python_labels: Sequence[str] = field(default_factory=list)
    stored_name: str = ""

    @property
    def name(self) -> str:
        """A folder name, which no other variant has even where case does not count."""
        if self.stored_name:
            return self.stored_name
        words = [f"{axis}={v}" if "." in axis else v for axis, v in self.factors.items()]
        exact = ",".join(words) or "base"
        safe = re.sub(r"^\.|[^a-z0-9_.,=-]+", "_", exact.lower())[:100]
        return safe if safe == exact else f"{safe}-{zlib.crc32(exact.encode()):08x}"


def make_variants(
    shared: RunSpec,
    each: Sequence[Sequence[Alternative]],
    vary: Mapping[str, list[str]],
    seeds: int | None,
    last_config: str = "",
    arguments: Mapping[str, Any] = {},
) -> list[Variant]:
    """Returns every variant. The arguments override any `sweep.*` settings in the `shared` spec.

    Args:
        shared: What all variants have in common.
        each: The axes.
        vary: The values to try for each key, in gin's syntax.
        seeds: How many seeds of each variant.
        last_config: The last of the shared configs. If it is `quick`, which is meant to come last,
            it is read again after the alternatives.
        arguments: The components that a Python call gave for all variants, by role.
    """
    study, shared = study_settings.read(shared), shared.without("sweep")
    count = study["seeds"] if seeds is None else seeds
    require.integer("--seeds", count, most=10**6)
    study_axes = [list(map(Alternative, axis)) for axis in study["each"]]
    axes = _name_axes(shared, study_axes) | _name_axes(shared, each)
    values = {key: list(map(repr, listed)) for key, listed in study["vary"].items()} | dict(vary)
    if "run.seed" in values:
        raise UserError("Vary the seed with --seeds COUNT. `-b run.seed=S` sets the first.")
    alternatives = [alternative for axis in axes.values() for alternative in axis]
    roles = {alternative.name: _role_of(shared, alternative) for alternative in alternatives}
    local_names = _local_names(shared, alternatives)
    if sum(any(choice.training for choice in axis) for axis in axes.values()) > 1:
        raise UserError("Only one axis of a sweep can have folders of several trainings.")
    for axis in axes.values():
        _check_not_all_replace(arguments, {roles[alternative.name] for alternative in axis})
    variants: dict[str, Variant] = {}
    unused = []
    for picks in itertools.product(*axes.values(), *values.values()):
        chosen: Any = picks[: len(axes)]
        varied: dict[str, Any] = dict(zip(values, picks[len(axes) :], strict=True))
        spec = _with_alternatives(shared, chosen, roles)
        if last_config == "quick":
            spec = spec.with_configs("quick")
        # A setting for one alternative's Python file means nothing to the variants without it.
        present = {name for alternative in chosen for name in local_names[alternative.name]}
        absent = set().union(*local_names.values()) - present
        varied = {key: x for key, x in varied.items() if key.partition(".")[0] not in absent}
        spec = spec.without(*absent).override(*(f"{key}={x}" for key, x in varied.items()))
        factors = {axis: pick.label for axis, pick in zip(axes, chosen, strict=True)}
        if training := max((pick.training for pick in chosen), default=""):
            factors[trainings.AXIS] = training
        factors |= {key: _unquoted(value) for key, value in varied.items()}
        labels = [alternative.name for alternative in chosen if alternative.component is not None]
        variant = build(spec, factors, count, labels)
        if variant.experiment:
            unused.append(set(variant.experiment.saved.unused))
        variants.setdefault(variant.name, variant)
    if not unused:
        raise UserError(next(iter(variants.values())).error)
    for key in values:
        if not any(key in variant.factors for variant in variants.values()):
            raise UserError(f"Nothing in this sweep uses {key}, so varying it changes nothing.")
    for statement in sorted(set.intersection(*unused), key=lambda s: s.text):
        _log.warning("%s: nothing in this sweep uses %s.", statement.where, statement.key)
    _warn_of_twins(variants.values())
    if not all(variant.seeds for variant in variants.values()):
        _log.warning("There are fewer seeds than trainings, so some trainings are not run.")
    return list(variants.values())


def labelled(shared: RunSpec, axis: Sequence[Alternative]) -> list[Alternative]:
    """Gives each alternative a label, drops repeats, and replaces a folder by its trainings."""
    if not all(alternative.name for alternative in axis):
        listed = ",".join(alternative.name for alternative in axis)
        raise UserError(f"--each takes names between commas, not {listed!r}.")
    distinct = {(a.label or a.name, a.training): a for a in axis}.values()
    named = [alternative._replace(label=_label(alternative, axis)) for alternative in distinct]
    return [each for alternative in named for each in _as_trainings(shared, alternative)]


def parse_each(options: Sequence[str]) -> list[list[Alternative]]:
    """Reads the command's `--each A,B` options."""
    return [[Alternative(name.strip()) for name in option.split(",")] for option in options]


def parse_vary(options: Sequence[str]) -> dict[str, list[str]]:
    """Reads the command's `--vary name.parameter=V1,V2` options.

    A bare word is taken as text, unless it is true, false or None.
    """
    varied: dict[str, list[str]] = {}
    for option in options:
        key, _, listed = option.partition("=")
        values = _split_at_outer_commas(listed)
        if "." not in key or not all(values):
            raise UserError(f"--vary takes name.parameter=V1,V2, not {option!r}.")
        varied.setdefault(key.strip(), []).extend(map(_in_gins_syntax, values))
    return varied


def build(spec: RunSpec, factors: dict[str, str], count: int, labels: list[str]) -> Variant:
    """A user's mistake is raised, but a component that fails only spoils its own variant."""
    try:
        experiment = spec.build()
    except ComponentError as error:
        return Variant(factors, trainings.share_of(range(count), factors), error=str(error))
    # What a variant does not use cannot tell its runs apart, so they are done only once.
    unused = {statement.key for statement in experiment.saved.unused}
    factors = {axis: value for axis, value in factors.items() if axis not in unused}
    seeds = trainings.share_of(range(experiment.seed, experiment.seed + count), factors)
    return Variant(factors, seeds, experiment, Provenance.of(experiment), python_labels=labels)


def _warn_of_twins(variants: Iterable[Variant]) -> None:
    """Two variants are the same search if something else overrides what sets them apart."""
    firsts: dict[str, Variant] = {}
    for variant in variants:
        if provenance := variant.provenance:
            facts = variant.experiment.saved.config, provenance.file_digests, provenance.to_record()
            if (first := firsts.setdefault(repr(facts), variant)) is not variant:
                _log.warning(
                    "The variants %s and %s have the same settings, so they are one search under "
                    "two names. A binding or a later axis may override what you meant to compare.",
                    first.name,
                    variant.name,
                )


def _check_not_all_replace(arguments: Mapping[str, Any], roles_on_axis: set[str]) -> None:
    """A shared component is of no use if every alternative on an axis fills its role."""
    if len(roles_on_axis) == 1 and (given := arguments.get(role := min(roles_on_axis))) is not None:
        message = f"Every alternative on an axis of `each` replaces the argument `{role}`."
        if not isinstance(given, str | list | tuple | Path):
            raise UserError(f"{message} Put it on that axis, or leave it out.")
        _log.warning("%s It is not used.", message)


def _with_alternatives(
    spec: RunSpec, chosen: Sequence[Alternative], roles: Mapping[str, str]
) -> RunSpec:
    """An alternative fills its role as an argument of `run` would, over what the variants share."""
    for name, component, *_ in chosen:
        if roles[name]:
            spec = spec.with_component(roles[name], name if component is None else component)
        else:
            spec = spec.with_configs(name)
    return spec


def _role_of(shared: RunSpec, alternative: Alternative) -> str:
    if alternative.component is None:
        return shared.role_of(alternative.name)
    return python_components.role_of(alternative.component)


def _local_names(shared: RunSpec, alternatives: Sequence[Alternative]) -> dict[str, set[str]]:
    """The components that each alternative alone registers, which a Python file may do."""
    names = {alternative.name: set[str]() for alternative in alternatives}
    for name in names:
        if name.endswith(".py"):
            names[name] = RunSpec.from_command([name]).local_names() - shared.local_names()
    return names


def _name_axes(
    shared: RunSpec, axes: Sequence[Sequence[Alternative]]
) -> dict[str, list[Alternative]]:
    """Names each axis by the role that its alternatives fill, and numbers any repeats."""
    named: dict[str, list[Alternative]] = {}
    for axis in axes:
        alternatives = labelled(shared, axis)
        roles = {_role_of(shared, alternative) for alternative in alternatives}
        stem = next((name for role, name in _AXIS_NAMES.items() if role in roles), "config")
        names = itertools.chain([stem], (f"{stem}{number}" for number in itertools.count(2)))
        named[next(name for name in names if name not in named)] = alternatives
    return named


def _label(chosen: Alternative, axis: Sequence[Alternative]) -> str:
    """A file goes by its stem, unless another on its axis has the same."""
    if chosen.label:
        return chosen.label
    stem, stems = _stem(chosen.name), [_stem(alternative.name) for alternative in axis]
    return stem if chosen.component is None and stems.count(stem) == 1 else chosen.name


def _stem(config: str) -> str:
    """A training goes by the name of its folder."""
    path = Path(config)
    if path.name == trainings.METHOD:
        return path.resolve().parent.name
    return path.resolve().name if trainings.configs_in(path) else path.stem


def _as_trainings(shared: RunSpec, chosen: Alternative) -> list[Alternative]:
    """An alternative for each training in a folder. Any other alternative stays as it is."""
    configs = trainings.configs_in(Path(chosen.name)) if chosen.component is None else []
    if not configs:
        return [chosen]
    with contextlib.suppress(UserError):
        shared.role_of(chosen.name)
        return [chosen]  # a config has the same name, and wins as it would over a file
    trainings.require_finished(Path(chosen.name))
    return [
        chosen._replace(name=str(config), training=trainings.factor(index, len(configs)))
        for index, config in enumerate(configs)
    ]


def _split_at_outer_commas(text: str) -> list[str]:
    values, depth = [""], 0
    for token in re.findall(r"""'[^']*'|"[^"]*"|.""", text):
        depth += (token in ("(", "[", "{")) - (token in (")", "]", "}"))
        if token == "," and not depth:
            values.append("")
        else:
            values[-1] += token
    return [value.strip() for value in values]


def _in_gins_syntax(value: str) -> str:
    if value.lower() in ("true", "false"):
        return value.capitalize()
    return repr(value) if value.isidentifier() and value != "None" else value


def _unquoted(value: str) -> str:
    return value[1:-1] if re.fullmatch(r"""(['"])[A-Za-z_]\w*\1""", value) else value
