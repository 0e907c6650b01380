"""Works out the role and the name of a Python object that is one of a sweep's alternatives."""

import inspect
from typing import Any

from nichekit import Competition, Encoder, Reproduction, Sampling, Task, UserError


def role_of(component: Any) -> str:
    """A plain function is taken for a competition, unless its first parameter is `key`."""
    for kind in (Task, Competition, Reproduction, Encoder, Sampling):
        if isinstance(component, kind):
            return kind.__name__.lower()
    if not callable(component):
        raise UserError(f"`each` takes configs, components and functions, not {component!r:.60}.")
    first_parameter = next(iter(inspect.signature(component).parameters), "")
    return "reproduction" if first_parameter == "key" else "competition"


def name_of(component: Any) -> str:
    name = getattr(component, "name", "") or getattr(component, "__name__", "")
    if not name.isidentifier():
        raise UserError(
            f"This {role_of(component)} has no name. Give that axis as a dict: {{'mine': part}}."
        )
    return name
