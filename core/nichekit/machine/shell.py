"""Commands that a user can paste."""

import os
import re
import shlex
from collections.abc import Sequence


def command_line(words: Sequence[str], system: str = os.name) -> str:
    """The words as this system's shell takes them."""
    if system != "nt":
        return shlex.join(words)
    return " ".join(word if re.fullmatch(r"[\w.:/\\-]+", word) else f'"{word}"' for word in words)
