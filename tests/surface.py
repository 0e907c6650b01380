"""What is promised to users, a fact to a line. Run this file to add new facts to surface.txt."""

import dataclasses
import importlib
import inspect
import pkgutil
import re
from importlib import metadata
from pathlib import Path

from click.testing import CliRunner

from nichekit.cli import main
from nichekit.hooks import specs

SNAPSHOT = Path(__file__).with_suffix(".txt")
PACKAGES = ("nichekit", "nichekit_plugins", "nichekit_tasks", "nichekit_configs")
KINDS = ("tasks", "competitions", "reproductions", "encoders", "metrics", "observers", "samplings")
RELEASED_WITH_PRIVATE_FIELDS = ("nichekit.Result", "nichekit.Study")


def public_modules():
    for package in map(importlib.import_module, PACKAGES):
        below = [f"{package.__name__}.{m.name}" for m in pkgutil.iter_modules(package.__path__)]
        modules = (importlib.import_module(name) for name in below if "__main__" not in name)
        yield from (module for module in (package, *modules) if hasattr(module, "__all__"))


def signature(name, function):
    parameters = inspect.signature(function).parameters.values()
    if name not in RELEASED_WITH_PRIVATE_FIELDS:
        parameters = [p for p in parameters if not p.name.startswith("_")]
    fixed = [p for p in parameters if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]
    yield f"{name} requires {[p.name for p in fixed if p.default is p.empty]}"
    for place, p in enumerate(parameters):
        plain = isinstance(p.default, int | float | str | tuple | None)
        yield f"{name} takes {p.name}" + (f" = {p.default!r}" if plain else "")
        if p.kind is p.POSITIONAL_OR_KEYWORD:
            yield f"{name} takes {p.name} at {place}"


def python_facts():
    for module in public_modules():
        for public in module.__all__:
            name, value = f"{module.__name__}.{public}", getattr(module, public)
            yield name
            if inspect.isfunction(value):
                yield from signature(name, value)
            if not (isinstance(value, type) and value.__module__.startswith("nichekit")):
                continue
            if not issubclass(value, BaseException):
                yield from signature(name, value)
            fields = (
                [f.name for f in dataclasses.fields(value)]
                if dataclasses.is_dataclass(value)
                else []
            )
            for member in {*dir(value), *fields} - {*dir(ValueError), *dir(tuple)}:
                found = getattr(value, member, None)
                if not member.startswith("_"):
                    yield f"{name}.{member}"
                    if inspect.isfunction(found) and member not in fields:
                        yield from signature(f"{name}.{member}", found)


def command_facts():
    plugins = [
        p.load() for p in metadata.distribution("nichekit").entry_points if p.group == "nichekit"
    ]

    def given(hook):
        return [getattr(plugin, hook)() for plugin in plugins if hasattr(plugin, hook)]

    for name, function in vars(specs).items():
        if name.startswith("nichekit_"):
            yield f"hook {name}"
            yield from (f"hook {name} passes {p}" for p in inspect.signature(function).parameters)
    for kind in KINDS:
        for name, factory in (item for each in given(f"nichekit_{kind}") for item in each.items()):
            yield f"gin {name} is among the {kind}"
            yield from (fact for fact in signature(f"gin {name}", factory) if " at " not in fact)
    listing = CliRunner().invoke(main, ["plugins"]).output.split("\n\n")[0]
    yield from (
        f"gin run takes {name} = {value}" for name, value in re.findall(r"(\w+)=([^,\s]+)", listing)
    )
    meta = importlib.import_module("nichekit_plugins.learned.training.settings").Meta
    yield from signature("gin meta", meta)
    for folder in (folder for folders in given("nichekit_config_folders") for folder in folders):
        yield from (f"config {path.stem}" for path in folder.rglob("*.gin"))
    for commands in (main.commands, *given("nichekit_commands")):
        for name, command in commands.items():
            yield f"command {name} requires {[p.name for p in command.params if p.required]}"
            yield from (f"command {name} takes {flag}" for p in command.params for flag in p.opts)


def facts():
    return {*python_facts(), *command_facts()}


def snapshot():
    return set(SNAPSHOT.read_text(encoding="utf-8").splitlines())


if __name__ == "__main__":
    SNAPSHOT.write_text("".join(f"{fact}\n" for fact in sorted(snapshot() | facts())), "utf-8")
