"""Reads and checks the settings `sweep.*`, by which a gin file describes a whole study."""

from pathlib import Path
from typing import Any

from nichekit import UserError, require
from nichekit.experiments import RunSpec
from nichekit.require import SettingError
from nichekit_plugins.studies import trainings

_DEFAULTS: dict[str, Any] = {"each": [], "vary": {}, "seeds": 10}


def read(spec: RunSpec) -> dict[str, Any]:
    """Returns `each`, `vary` and `seeds`, from the spec or else by default."""
    study = dict(_DEFAULTS)
    for statement in spec.statements():
        if statement.name == "sweep":
            try:
                study[statement.parameter] = _check(statement)
            except SettingError as error:
                raise UserError(f"{statement.where}: sweep.{error}") from None
    return study


def _check(statement: Any) -> Any:
    """Returns the statement's value. A file in `each` is looked for beside the study first."""
    name, value, beside = statement.parameter, statement.value, statement.folder
    if name not in _DEFAULTS:
        raise SettingError(name, f"is not a setting. {require.suggest(name, _DEFAULTS)}")
    if name == "seeds":
        require.integer(name, value)
    elif name == "vary":
        if not (isinstance(value, dict) and all(map(_is_list, value.values()))):
            raise SettingError(name, "must be like {'dns.k': [1, 3]}.")
    elif not (_is_list(value) and all(_is_list(axis, str) for axis in value)):
        raise SettingError(name, "must be like [['walker', 'ant'], ['dns', 'ga']].")
    else:
        return [[str(beside / c) if _is_config(beside / c) else c for c in axis] for axis in value]
    return value


def _is_config(path: Path) -> bool:
    return path.is_file() or bool(trainings.configs_in(path))


def _is_list(value: Any, item_type: type = object) -> bool:
    is_filled = isinstance(value, list | tuple) and len(value) > 0
    return is_filled and all(isinstance(item, item_type) for item in value)
