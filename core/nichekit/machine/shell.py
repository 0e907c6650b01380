"""Quotes a command so that a user can paste it into a shell."""

import os
import re
import shlex
from collections.abc import Sequence


def command_line(words: Sequence[str], system: str = os.name) -> str:
    """Joins the words into one line, quoted for this system's shell."""
    if system != "nt":
        return shlex.join(words)
    return " ".join(word if re.fullmatch(r"[\w.:/\\-]+", word) else f'"{word}"' for word in words)
