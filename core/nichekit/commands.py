"""For a plugin's sub-command: configs as `nichekit run` takes them, and a folder for long work."""

from nichekit.cli.options import config_options, run_options
from nichekit.config.experiment import configured
from nichekit.runs.journal import Journal
from nichekit.runs.loading import reopen
from nichekit.runs.replay import chosen

__all__ = ["Journal", "chosen", "config_options", "configured", "reopen", "run_options"]
