"""Run the command as a user does, and measure it."""

import os
import subprocess
import sys

SLDDMM = sys.executable, "-m", "lddmm_cli"
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # An installed package has its bytecode.
PATIENCE = 900  # Seconds, after which a command is stopped
# A child's peak memory starts from its parent's, so a small process stands between this one and the command.
MEASURE = """
import resource, subprocess, sys, time
start = time.perf_counter()
try:
    subprocess.run(sys.argv[2:], stdout=subprocess.DEVNULL, check=True, timeout=float(sys.argv[1]))
except subprocess.TimeoutExpired:
    pass
print(time.perf_counter() - start, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 1e3)
"""


def timed(*arguments, **environment):
    """Run a command, and return its seconds and its megabytes."""
    command = [sys.executable, "-c", MEASURE, str(PATIENCE), *SLDDMM, *map(str, arguments)]
    run = subprocess.run(command, capture_output=True, text=True, env=os.environ | environment)
    assert not run.returncode, run.stderr
    return list(map(float, run.stdout.split()))
