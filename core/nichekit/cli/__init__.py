"""The `nichekit` command. It parses the command line, calls the library, and prints."""

from nichekit.cli.commands import main

__all__ = ["main"]
