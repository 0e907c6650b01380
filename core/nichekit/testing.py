"""The checks that every competition must pass, ours included.

Each takes a competition, a plain function or a registered name. It raises an `AssertionError`
that says what to change.
"""

from nichekit.hooks.conformance import CHECKS, check_competition

__all__ = ["CHECKS", "check_competition"]
