"""The names of the files in a run folder. docs/runs.md describes what they hold."""

CONFIG = "config.gin"
RECORD = "run.json"
METRICS = "metrics.csv"
POPULATION = "population.npz"
CORRECTED = "corrected.npz"
ARCHIVE = "archive.npz"
CHECKPOINTS = "checkpoint"
HISTORY = "history"
_PLUGIN_OUTPUTS = ("report.html", "explore.html", "population.csv")
# A user's file cannot be copied into the folder under one of these names.
RESERVED = (
    CONFIG,
    RECORD,
    METRICS,
    POPULATION,
    CORRECTED,
    ARCHIVE,
    CHECKPOINTS,
    HISTORY,
    *_PLUGIN_OUTPUTS,
)
