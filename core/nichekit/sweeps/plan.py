"""From configs, alternatives and varied values to the variants of a sweep, checked and built."""

import itertools
import logging
import re
import zlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from nichekit.config import experiment, gin_files
from nichekit.config.gin_files import Statement
from nichekit.config.snapshot import Snapshot
from nichekit.engine import require
from nichekit.engine.errors import ComponentError, SettingError, UserError, suggest
from nichekit.hooks.registry import Registry
from nichekit.sweeps import own_parts

_log = logging.getLogger("nichekit")
_DEFAULTS: dict[str, Any] = {"each": [], "vary": {}, "seeds": 10}


@dataclass(frozen=True)
class Variant:
    """One combination of the choices, to be run once for each seed.

    `factors` maps each axis, such as `algorithm` or `dns.k`, to the choice made on it.
    """

    factors: Mapping[str, str]
    seeds: range
    saved: Snapshot = field(default_factory=Snapshot)
    error: str = ""  # why it could not be built
    objects: Mapping[str, Any] = field(default_factory=dict)  # its parts that came from Python

    @property
    def name(self) -> str:
        """A folder name, which no other variant has even where case does not count."""
        words = [f"{axis}={v}" if "." in axis else v for axis, v in self.factors.items()]
        exact = ",".join(words) or "base"
        safe = re.sub(r"^\.|[^a-z0-9_.,=-]+", "_", exact.lower())[:100]
        return safe if safe == exact else f"{safe}-{zlib.crc32(exact.encode()):08x}"


def make(
    configs: Sequence[str],
    bindings: Sequence[str],
    each: Sequence[str | Sequence[str]],
    vary: Sequence[str] | Mapping[str, list[str]],
    seeds: int | None,
    stored: Sequence[Mapping[str, Any]] = (),
    shared: Mapping[str, Any] = {},
    own: Mapping[str, Any] = {},
) -> list[Variant]:
    """Every variant. The arguments are the command's, and they override a study's `sweep.*`.

    A sweep that goes on keeps the defaults that its `stored` configs were made with. From Python,
    all variants have the `shared` parts, by role, and a name in `each` may be one of the `own`.
    """
    registry = Registry()
    kept = [s for settings in stored for s in gin_files.former_defaults(settings, registry)]
    study = _study(gin_files.read(configs, bindings, registry))
    count = study["seeds"] if seeds is None else seeds
    require.integer("--seeds", count, most=10**6)
    local = [config for config in configs if config.endswith(".py")]
    listed = [[n.strip() for n in a.split(",")] if isinstance(a, str) else a for a in each]
    axes = _named_axes(study["each"], local) | _named_axes(listed, local, own)
    values = {key: [repr(value) for value in given] for key, given in study["vary"].items()}
    values |= vary if isinstance(vary, Mapping) else dict(map(_parse_vary, vary))
    if "run.seed" in values:
        raise UserError("Vary the seed with --seeds COUNT. `-b run.seed=S` sets the first.")
    # `quick` is documented to come last, and so it does here, after any alternative.
    last = [config for config in configs[-1:] if config == "quick"]
    files = {name for axis in axes.values() for name in axis if name.endswith(".py")} - {*local}
    provided = {file: {e.name for e in Registry().add_file(Path(file))} for file in files}
    variants: dict[str, Variant] = {}
    unused: list[set[Statement]] = []
    for picks in itertools.product(*axes.values(), *values.values()):
        chosen, varied = picks[: len(axes)], dict(zip(values, picks[len(axes) :], strict=True))
        factors = dict(zip(axes, _labels(chosen, axes, own), strict=True))
        factors |= {key: _unquoted(value) for key, value in varied.items()}
        # A setting for one alternative's Python file means nothing to the variants without it.
        absent = set().union(*provided.values()).difference(*(provided.get(n, ()) for n in chosen))
        factors = {axis: x for axis, x in factors.items() if not _sets(axis, absent)}
        lines = [*bindings, *(f"{key}={value}" for key, value in varied.items())]
        settings = [line for line in lines if not _sets(line, absent)]
        mine = [name for name in chosen if name in own]
        objects = {**shared, **{own_parts.role_of(own[name]): own[name] for name in mine}}
        try:
            built = experiment.build(
                [*configs, *(name for name in chosen if name not in own), *last],
                settings,
                Registry(),
                swept=True,
                warn=False,
                defaults=kept,
                objects=objects,
            )
        except ComponentError as error:
            variant = Variant(factors, range(count), error=str(error))
        else:
            unused.append(set(built.saved.unused))
            # What a variant does not use cannot tell its runs apart, so they are done only once.
            idle = {statement.key for statement in built.saved.unused}
            factors = {axis: value for axis, value in factors.items() if axis not in idle}
            first = built.seed
            saved = replace(
                built.saved, files={**built.saved.files, **own_parts.as_file(objects, mine)}
            )
            variant = Variant(factors, range(first, first + count), saved, objects=objects)
        variants.setdefault(variant.name, variant)
    if not unused:
        raise UserError(next(iter(variants.values())).error)
    for key in values:
        if not any(key in variant.factors for variant in variants.values()):
            raise UserError(f"Nothing in this sweep uses {key}, so varying it changes nothing.")
    for statement in sorted(set.intersection(*unused), key=lambda s: s.text):
        _log.warning("%s: nothing in this sweep uses %s.", statement.where, statement.key)
    return list(variants.values())


def _sets(binding: str, components: set[str]) -> bool:
    found = re.match(r"\s*(\w+)\.\w", binding)
    return bool(found and found[1] in components)


def _study(statements: Sequence[Statement]) -> dict[str, Any]:
    study = dict(_DEFAULTS)
    for statement in (s for s in statements if s.name == "sweep"):
        try:
            study[statement.parameter] = _checked(statement)
        except SettingError as error:
            raise UserError(f"{statement.where}: sweep.{error}") from None
    return study


def _checked(statement: Statement) -> Any:
    def is_list(value: Any, kind: type = object) -> bool:
        filled = isinstance(value, list | tuple) and len(value) > 0
        return filled and all(isinstance(item, kind) for item in value)

    name, value = statement.parameter, statement.value
    if name not in _DEFAULTS:
        raise SettingError(name, f"is not a setting. {suggest(name, _DEFAULTS)}")
    if name == "seeds":
        require.integer(name, value)
    elif name == "vary":
        if not (isinstance(value, dict) and all(map(is_list, value.values()))):
            raise SettingError(name, "must be like {'dns.k': [1, 3]}.")
    elif not (is_list(value) and all(is_list(axis, str) for axis in value)):
        raise SettingError(name, "must be like [['walker', 'ant'], ['dns', 'ga']].")
    else:
        beside = statement.folder
        return [[str(beside / c) if (beside / c).is_file() else c for c in axis] for axis in value]
    return value


def _named_axes(
    axes: Sequence[Sequence[str]], local: Sequence[str], mine: Mapping[str, Any] = {}
) -> dict[str, Sequence[str]]:
    """Names each axis by what its configs choose."""
    named: dict[str, Sequence[str]] = {}
    for axis in axes:
        if not all(axis):
            raise UserError(f"--each takes names between commas, not {','.join(axis)!r}.")
        registry, keys = Registry(), set()
        for file in local:
            registry.add_file(Path(file))
        keys |= {f"run.{own_parts.role_of(mine[name])}" for name in axis if name in mine}
        for config in (name for name in axis if name not in mine):
            own = Registry() if config.endswith(".py") else registry
            keys |= {statement.key for statement in gin_files.read([config], (), own)}
        role = "task" if "run.task" in keys else "algorithm" if "run.competition" in keys else ""
        names = (
            f"{role or 'config'}{number if number > 1 else ''}" for number in itertools.count(1)
        )
        named[next(name for name in names if name not in named)] = list(dict.fromkeys(axis))
    return named


def _labels(
    chosen: Sequence[str], axes: Mapping[str, Sequence[str]], own: Mapping[str, Any]
) -> list[str]:
    """A file goes by its stem, unless another on its axis has the same."""
    stems = [[Path(config).stem for config in axis] for axis in axes.values()]
    return [
        Path(config).stem if config not in own and others.count(Path(config).stem) == 1 else config
        for config, others in zip(chosen, stems, strict=True)
    ]


def _parse_vary(text: str) -> tuple[str, list[str]]:
    """`name.parameter=V1,V2` as the key and the values in gin's syntax. A bare word is text."""
    key, _, rest = text.partition("=")
    values, depth = [""], 0
    for token in re.findall(r"""'[^']*'|"[^"]*"|.""", rest):
        depth += (token in ("(", "[", "{")) - (token in (")", "]", "}"))
        if token == "," and not depth:
            values.append("")
        else:
            values[-1] += token
    values = [value.strip() for value in values]
    if "." not in key or not all(values):
        raise UserError(f"--vary takes name.parameter=V1,V2, not {text!r}.")
    bare = [value.isidentifier() and value not in ("True", "False", "None") for value in values]
    return key.strip(), [repr(v) if word else v for v, word in zip(values, bare, strict=True)]


def _unquoted(value: str) -> str:
    return value[1:-1] if re.fullmatch(r"""(['"])[A-Za-z_]\w*\1""", value) else value
