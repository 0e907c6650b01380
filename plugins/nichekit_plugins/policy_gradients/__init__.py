"""Operators that improve a policy by gradient steps, learning from the episodes of the search.

Each factory is registered under its name.
"""

from nichekit_plugins.policy_gradients.ascii_me import ascii_me
from nichekit_plugins.policy_gradients.critics import dcrl_me, pga_me

__all__ = ["ascii_me", "dcrl_me", "pga_me"]
