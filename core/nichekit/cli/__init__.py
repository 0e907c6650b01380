"""The `nichekit` command: it parses, calls the lab and prints."""

from nichekit.cli.commands import main

__all__ = ["main"]
