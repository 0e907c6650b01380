"""Re-exports the engine's helpers, for a plugin that wraps a component or has its own loop."""

from nichekit.engine.averaging import pooled
from nichekit.engine.contracts import asks, blame, brood, compete, learns, reproduce, takes_mask
from nichekit.engine.devices import by_rows, make_mesh
from nichekit.engine.feasibility import violation
from nichekit.engine.selection import admit, contest, empty_like, join, rows, survivors, vacate
from nichekit.engine.types import Row, Tree
from nichekit.files.objects import holds_objects
from nichekit.hooks.registry import component
from nichekit.machine.choices import earlier_choice, record_choice
from nichekit.machine.xla_ffi import foreign_call, foreign_refusal

__all__ = [
    "Row",
    "Tree",
    "admit",
    "asks",
    "blame",
    "brood",
    "by_rows",
    "compete",
    "component",
    "contest",
    "earlier_choice",
    "empty_like",
    "foreign_call",
    "foreign_refusal",
    "holds_objects",
    "join",
    "learns",
    "make_mesh",
    "pooled",
    "record_choice",
    "reproduce",
    "rows",
    "survivors",
    "takes_mask",
    "vacate",
    "violation",
]
