"""Re-exports what a plugin needs to add a sub-command: options, configs and a run's journal."""

from typing import TYPE_CHECKING

from nichekit.cli.options import PATH, config_options, run_options
from nichekit.engine.errors import from_command, in_a_command
from nichekit.lazy import lazy_attributes
from nichekit.machine.shell import command_line
from nichekit.machine.signals import handle_signals

if TYPE_CHECKING:
    from nichekit.config.subcommands import configured
    from nichekit.machine.compilation import set_up_process
    from nichekit.runs.journal import Journal
    from nichekit.runs.loading import reopen
    from nichekit.runs.replay import chosen

__all__ = [
    "PATH",
    "Journal",
    "chosen",
    "command_line",
    "config_options",
    "configured",
    "from_command",
    "handle_signals",
    "in_a_command",
    "reopen",
    "run_options",
    "set_up_process",
]

# These names need JAX, which `nichekit --help` must not wait for.
__getattr__ = lazy_attributes(
    __name__,
    {
        "Journal": "nichekit.runs.journal",
        "chosen": "nichekit.runs.replay",
        "configured": "nichekit.config.subcommands",
        "reopen": "nichekit.runs.loading",
        "set_up_process": "nichekit.machine.compilation",
    },
)


def __dir__() -> list[str]:
    return __all__
