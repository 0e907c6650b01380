"""Files that are either whole or absent, and pytrees as NumPy archives with no pickle."""

from nichekit.files.arrays import flatten, read_arrays, unflatten, write_arrays
from nichekit.files.storage import write_figure, write_text

__all__ = ["flatten", "read_arrays", "unflatten", "write_arrays", "write_figure", "write_text"]
