"""Reads the text files that people write, however their editor saved them."""

import codecs
from pathlib import Path

from nichekit.engine.errors import UserError

# UTF-32's marks come first because one of them begins with UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def read_text(path: Path) -> str:
    """Reads a config or a script in UTF-8, UTF-16 or UTF-32, and gives it plain newlines."""
    try:
        return decode_source(path.read_bytes(), path)
    except OSError as error:
        raise UserError(f"{path} cannot be read: {error.strerror}.") from None


def read_lossy(path: Path) -> str:
    """Reads a text file, and replaces any character that cannot be decoded."""
    try:
        return _decode(path.read_bytes())
    except OSError as error:
        raise UserError(f"{path} cannot be read: {error.strerror}.") from None


def read_strict(path: Path) -> str:
    """Reads a text file, and refuses it if any character cannot be decoded."""
    if "\0" in (text := read_lossy(path)) or (
        "\ufffd" in text and b"\xef\xbf\xbd" not in path.read_bytes()
    ):
        raise UserError(f"{path} is not UTF-8 or UTF-16. Save it as UTF-8.")
    return text


def decode_source(data: bytes, path: Path) -> str:
    """Decodes a config or a script. Only a comment may hold characters that cannot be read."""
    text = _decode(data)
    # A legacy code page cannot be told from another, which is harmless only in a comment.
    for number, line in enumerate(text.split("\n"), start=1):
        if "\0" in line or "\ufffd" in _without_comment(line):
            raise UserError(
                f"{path}, line {number}: this is not UTF-8 or UTF-16. Save it as UTF-8."
            )
    return text


def _decode(data: bytes) -> str:
    encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and 0 in data[:2]:  # UTF-16 with no mark
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    return data.decode(encoding, errors="replace").replace("\r\n", "\n").replace("\r", "\n")


def _without_comment(line: str) -> str:
    quote = ""
    for position, character in enumerate(line):
        if character == "#" and not quote:
            return line[:position]
        if character in "'\"" and quote in ("", character):
            quote = "" if quote else character
    return line
