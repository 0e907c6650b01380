"""Runs these tests on the last release that broke the rules, to show that they can fail.

Run this file from the repository's root. Its arguments go to pytest.
"""

import os
import subprocess
import sys
import tempfile

sys.path.insert(0, ".")
from benchmarks import release

with tempfile.TemporaryDirectory() as folder:
    release.install("bf5de10", folder)
    command = [sys.executable, "-m", "pytest", "tests/laws", "--tb=line", *sys.argv[1:]]
    subprocess.run(command, env=os.environ | {"PYTHONPATH": folder}, check=False)
