"""Options that the built-in commands and the plugins' commands share."""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click


class _Path(click.Path):
    def convert(self, *arguments: Any) -> Path:  # type: ignore
        """Expands a tilde. A shell leaves that of `--out=~/mine`, and some leave every one."""
        return Path(str(super().convert(*arguments))).expanduser()


PATH = _Path(path_type=Path)
"""The Click type of a path, in which `~` is the home folder."""
bindings = click.option(
    "-b", "--binding", "bindings", multiple=True, help="A setting: name.parameter=value."
)


def config_options(command: Any, required: bool = False) -> Any:
    """Decorates a Click command, so that it gets `configs` and, from `-b`, `bindings`."""
    return click.argument("configs", metavar="CONFIG...", nargs=-1, required=required)(
        bindings(command)
    )


def run_options(root: str, required: bool = False) -> Callable[[Any], Any]:
    """Like `config_options`, and adds `--out`, `--seed` and `--generations`.

    The command gets `out`. The other two join its `bindings`, as settings of `root`.
    """

    def decorate(command: Any) -> Any:
        @click.option("--seed", type=int, help=f"Short for -b {root}.seed=...")
        @click.option("--generations", type=int, help=f"Short for -b {root}.generations=...")
        @click.option("--out", type=PATH, help="A new or empty folder. By default, one in runs/.")
        @functools.wraps(command)
        def bound(bindings: tuple[str, ...], **others: Any) -> Any:
            flags = {name: others.pop(name) for name in ("seed", "generations")}
            bindings += tuple(f"{root}.{name}={v}" for name, v in flags.items() if v is not None)
            return command(bindings=bindings, **others)

        return config_options(bound, required)

    return decorate
