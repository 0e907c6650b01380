"""Whether seeded runs give the same bits as under the last release, through every way in."""

import collections
import os
import subprocess
import sys
import tempfile

from benchmarks import release
from benchmarks.timing import table


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        release.install(release.LAST, folder)
        then, now = _digests(PYTHONPATH=folder), _digests()
    by_way_in = collections.defaultdict(list)
    for name in then:
        by_way_in[name.partition(":")[0]].append(name)
    rows = (
        [way_in, len(names), "; ".join(name for name in names if then[name] != now[name]) or "None"]
        for way_in, names in by_way_in.items()
    )
    table(f"Seeded runs against {release.LAST}", ["Way in", "Cases", "Those that differ"], rows)


def _digests(**variables: str) -> dict[str, str]:
    """Runs every case in a new process, and returns each one's digest by its name."""
    command = [sys.executable, "-m", "benchmarks.seeded_runs"]
    output = subprocess.check_output(command, env=os.environ | variables, text=True)
    pairs = (line.split(" ", 1) for line in output.splitlines())
    return {name: digest for digest, name in pairs}
