"""Options that the built-in commands and the plugins' commands share."""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click


class _Path(click.Path):
    def convert(self, *given: Any) -> Path:  # type: ignore
        """A shell leaves the tilde of `--out=~/mine`, and some leave every one."""
        return Path(str(super().convert(*given))).expanduser()


PATH = _Path(path_type=Path)
bindings = click.option(
    "-b", "--binding", "bindings", multiple=True, help="A setting: name.parameter=value."
)


def config_options(command: Any, required: bool = False) -> Any:
    """Decorates a Click command, to give it `configs` and, from `-b`, `bindings`."""
    return click.argument("configs", metavar="CONFIG...", nargs=-1, required=required)(
        bindings(command)
    )


def run_options(root: str, required: bool = False) -> Callable[[Any], Any]:
    """Those, and `out`. `--seed` and `--generations` join the bindings, as settings of `root`."""

    def decorate(command: Any) -> Any:
        @click.option("--seed", type=int, help=f"Short for -b {root}.seed=...")
        @click.option("--generations", type=int, help=f"Short for -b {root}.generations=...")
        @click.option("--out", type=PATH, help="A new or empty folder. By default, one in runs/.")
        @functools.wraps(command)
        def bound(bindings: tuple[str, ...], **given: Any) -> Any:
            flags = {name: given.pop(name) for name in ("seed", "generations")}
            bindings += tuple(f"{root}.{name}={v}" for name, v in flags.items() if v is not None)
            return command(bindings=bindings, **given)

        return config_options(bound, required)

    return decorate
