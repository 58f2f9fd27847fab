"""The README's first command, once it is installed."""

import subprocess
import sys
import tempfile
from pathlib import Path

from tests.benchmarks import Job

SCRIPT = Path(__file__).parents[2] / "examples" / "classify_eeg.py"


def run():
    with tempfile.TemporaryDirectory() as folder:
        figure = ["--figure", str(Path(folder, "figure.png"))]
        subprocess.run([sys.executable, SCRIPT, *figure], check=True, capture_output=True)


JOBS = [Job("The README's first command, after installing", lambda: run)]
