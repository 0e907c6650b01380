"""Options that the built-in commands and the plugins' commands share."""

from pathlib import Path

import click

PATH = click.Path(path_type=Path)
bindings = click.option(
    "-b", "--binding", "bindings", multiple=True, help="A setting: name.parameter=value."
)
