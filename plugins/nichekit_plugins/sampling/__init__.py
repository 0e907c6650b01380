"""Samplings, which decide who is evaluated again on a noisy task.

Each factory is registered under its name.
"""

from nichekit_plugins.sampling.extraction import extraction
from nichekit_plugins.sampling.probation import probation

__all__ = ["extraction", "probation"]
