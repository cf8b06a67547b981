"""Time `fit-em` on the sets of the performance page, beside the last release, in one run.

It needs SLDDMM_DATA and the repository's history. An argument names another commit to compare with.
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from benchmarks.helpers.cases import ROOT
from benchmarks.helpers.real_data import data_folder, table_of
from benchmarks.helpers.script import parser_for
from lddmm_cli import api

RELEASE = "0f29f3b"
SETS = "callosum", "larval_tails", "hearts", "otoliths"


def timed_fit(package, name, folder):
    """Return the seconds that the `package` takes to fit a set, and a few words on how the fit ended."""
    output = folder / f"{name}.{time.time_ns()}.h5"
    command = [sys.executable, "-m", "lddmm_cli", "fit-em", table_of(name), "-o", output]
    start = time.perf_counter()
    subprocess.run(command, cwd=folder, env=os.environ | {"PYTHONPATH": str(package)}, capture_output=True, check=True)
    seconds = time.perf_counter() - start
    fit = api.open_result(output)
    ending = "converged" if fit.attrs["converged"] else "NOT converged"
    return seconds, f"{seconds:.0f} s, {len(fit['trace/log_likelihood'])} iterations, {ending}"


if __name__ == "__main__":
    parser = parser_for(__doc__)
    parser.add_argument("commit", nargs="?", default=RELEASE)
    commit = parser.parse_args().commit
    data_folder()
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        release = folder / "release"
        subprocess.run(["git", "clone", "--quiet", ROOT, release], check=True)
        subprocess.run(["git", "-C", release, "checkout", "--quiet", commit], check=True)
        totals = {release: 0.0, ROOT: 0.0}
        for package in totals:  # This fills the compile caches.
            timed_fit(package, "apes", folder)
        print(f"| set | {commit} | now |")
        for name in SETS:
            cells = []
            for package in totals:
                seconds, words = timed_fit(package, name, folder)
                totals[package] += seconds
                cells.append(words)
            print(f"| {name} |", " | ".join(cells), "|", flush=True)
        print(f"In all, fit-em takes {totals[ROOT] / totals[release]:.2f} times as long as at {commit}.")
