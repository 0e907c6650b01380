"""The bundled gin files."""

from pathlib import Path

import nichekit

__all__: list[str] = []


@nichekit.hookimpl
def nichekit_config_folders() -> list[Path]:
    return [Path(__file__).parent]
