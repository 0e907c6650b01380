"""Re-exports what a plugin needs to launch, load or compare whole runs, as sweeps do."""

from nichekit.config.spec import RunSpec
from nichekit.engine.errors import ComponentError
from nichekit.host.pools import dask_client
from nichekit.machine.limits import core_count
from nichekit.runs.progress import format_number, show_runs
from nichekit.runs.runner import Runner
from nichekit.runs.stored_run import StoredRun
from nichekit.store.folder import corrected_metrics, free_name
from nichekit.store.provenance import Provenance

__all__ = [
    "ComponentError",
    "Provenance",
    "RunSpec",
    "Runner",
    "StoredRun",
    "core_count",
    "corrected_metrics",
    "dask_client",
    "format_number",
    "free_name",
    "show_runs",
]
