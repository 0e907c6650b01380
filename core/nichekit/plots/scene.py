"""`Scene`, the moving line drawing that a task can give of its individuals for explore.html."""

from typing import Any, NamedTuple


class Scene(NamedTuple):
    """Line drawings in a plane, for the first m individuals that the task was given, in F frames.

    Attributes:
        paths: [m, F, 2], where each one is. The path up to the present frame is drawn.
        limbs: [m, F, L, 2, 2], the two ends of each of its moving lines. None for a point.
        widths: [L], the widths of those lines.
        walls: [W, 2, 2], lines that stand still. None if there are none.
        reach: How far the view reaches from the individual, which it follows. With 0 it shows all.
        seconds: How long the frames take to play.
    """

    paths: Any
    limbs: Any = None
    widths: Any = None
    walls: Any = None
    reach: float = 0.0
    seconds: float = 3.0
