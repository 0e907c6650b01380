"""Reads and writes files safely: text in any usual encoding, and pytrees with no pickle.

A file that is written here is either whole or absent.
"""

from nichekit.files.arrays import flatten, read_arrays, unflatten, write_arrays
from nichekit.files.objects import json_texts
from nichekit.files.storage import (
    WorkingFolder,
    read_record,
    replacing,
    write_figure,
    write_text,
    writing,
)
from nichekit.files.text import read_text

__all__ = [
    "WorkingFolder",
    "flatten",
    "json_texts",
    "read_arrays",
    "read_record",
    "read_text",
    "replacing",
    "unflatten",
    "write_arrays",
    "write_figure",
    "write_text",
    "writing",
]
