"""The `nichekit` command: it parses, calls and prints."""

from nichekit.cli.commands import main

__all__ = ["main"]
