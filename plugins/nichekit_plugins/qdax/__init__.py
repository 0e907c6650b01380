"""A bridge to QDax, in both directions.

QDax's algorithms can run our competitions, and our loop can run QDax's tasks and emitters.
"""

import contextlib
import io

with contextlib.redirect_stdout(io.StringIO()):  # QDax imports Brax, which prints notices
    from nichekit_plugins.qdax.adapters import from_emitter, from_scoring_function
    from nichekit_plugins.qdax.repertoire import Repertoire, repertoire_init

__all__ = ["Repertoire", "from_emitter", "from_scoring_function", "repertoire_init"]
