"""The roles that components play in a run. This is the only list of them."""

from typing import Any, NamedTuple

from nichekit.engine import types


class Role(NamedTuple):
    """One of a run's settings that holds components."""

    setting: str  # its name in `run.*`, and as an argument
    kind: str  # what one such component is called, in messages and in the registry
    type: Any  # the class of such a component, or None for an observer
    is_list: bool = False

    @property
    def hook(self) -> str:
        """The hook that registers such components."""
        return f"nichekit_{self.kind}s"


ROLES = {
    role.setting: role
    for role in (
        Role("task", "task", types.Task),
        Role("competition", "competition", types.Competition),
        Role("reproduction", "reproduction", types.Reproduction),
        Role("encoder", "encoder", types.Encoder),
        Role("metrics", "metric", types.Metric, is_list=True),
        Role("sampling", "sampling", types.Sampling),
        Role("observers", "observer", None, is_list=True),
    )
}
TYPES = {role.kind: role.type for role in ROLES.values()}
# The roles that hold one component, which a config or a bare name can therefore choose.
SINGLE_ROLES = tuple(name for name, role in ROLES.items() if not role.is_list)
