"""QDax both ways: our competitions in its algorithms, and its tasks and emitters in our loop."""

import contextlib
import io

with contextlib.redirect_stdout(io.StringIO()):  # QDax imports Brax, which prints notices
    from nichekit_plugins.qdax.adapters import from_emitter, from_scoring_function
    from nichekit_plugins.qdax.repertoire import Repertoire, repertoire_init

__all__ = ["Repertoire", "from_emitter", "from_scoring_function", "repertoire_init"]
