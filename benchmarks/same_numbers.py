"""Check that a change leaves every number as it was: `same_numbers.py OTHER_CHECKOUT [FOLDER]`.

Both checkouts run the same commands on synthetic data, and every dataset must agree bit for bit. The other's results
are kept in FOLDER, if one is named, and are then not computed again.
"""

import os
import shlex
import subprocess
import sys
import tempfile
from pathlib import Path

import h5py
import numpy as np

ROOT = Path(__file__).resolve().parent.parent
FROM = "--set 'model={from: %s.h5}'"
FEW = "--set 'bridge={bridges: 32, paths: 2}'"
COMMANDS = f"""
init --example
init example/synthetic_callosa.csv --set 'data.landmarks=[1..20]' --set 'data.shapes=[1..30]' -o plain.yaml
init example/synthetic_study.csv --covariates example/synthetic_covariates.csv -o study.yaml
init example/synthetic_growth.csv --covariates example/synthetic_visits.csv --set data.time=age -o series.yaml
init dense.npy -o dense.yaml
fit-em plain.yaml --set fit_em.holdout=0.2 -o plain.h5
fit-em plain.yaml --set 'model={{observation_sd: 0.3}}' -o paper.h5
fit-moments plain.yaml --set 'data.landmarks=[1, 9, 17, 25, 33]' -o moments.h5
bridge plain.yaml {FROM % "plain"} {FEW} --set data.path=gaps.npy --set data.shapes=null -o gaps.h5
bridge plain.yaml {FROM % "paper"} {FEW} --set bridge.source=1 --set bridge.scheme=gradient-flow -o flow.h5
simulate plain.yaml {FROM % "plain"} --set simulate.samples=40 -o simulated.h5
fit-em study.yaml --set 'model.effects=[sex*age]' --set 'data.landmarks=[1..12]' -o study.h5
bridge study.yaml {FROM % "study"} {FEW} --set 'data.landmarks=[1..12]' -o study-bridge.h5
simulate study.yaml {FROM % "study"} --set 'simulate={{samples: 20, covariates: {{sex: f}}}}' -o study-simulated.h5
test study.yaml --set 'data.landmarks=[1..12]' --set test.permutations=99 --json
fit-em series.yaml --set 'model.effects=[sex*age]' --set fit_em.holdout=0.15 -o series.h5
bridge series.yaml {FROM % "series"} {FEW} --set 'bridge.forecast=[13]' -o series-bridge.h5
simulate series.yaml {FROM % "series"} --set simulate.samples=10 -o series-simulated.h5
fit-em dense.yaml --set 'model.noise=[{{hosts: [1, 30, 60, 90, 120], scale: 0.5}}, {{scale: 0}}]' -o dense.h5
bridge dense.yaml {FROM % "dense"} {FEW} --set 'bridge.target=[1..3]' -o dense-bridge.h5
"""


def run_all() -> None:
    """Run the commands in the working directory, with whichever package comes first on the path."""
    from cases import ellipsoids
    from click.testing import CliRunner

    from lddmm_cli import api
    from lddmm_cli.cli import slddmm

    shapes = ellipsoids(14, 140)
    np.save("dense.npy", 0.1 * shapes + 0.9 * shapes[0] + np.random.default_rng(0).normal(0, 0.002, shapes.shape))
    for line in COMMANDS.strip().splitlines():
        done = CliRunner().invoke(slddmm, shlex.split(line), catch_exceptions=False)
        assert done.exit_code == 0, (line, done.output)
        if line.startswith("test"):
            Path("test.json").write_text(done.stdout)
        if line.endswith("--example"):
            gaps = api.read_landmarks("example/synthetic_callosa.csv").shapes[26:36]
            gaps[::2, 3:5] = np.nan
            np.save("gaps.npy", gaps)


def datasets(path: Path) -> dict[str, np.ndarray]:
    with h5py.File(path) as file:
        names = []
        file.visit(names.append)
        return {x: file[x][()] for x in names if isinstance(file[x], h5py.Dataset) and x != "warnings"}


def differences(theirs: Path, ours: Path) -> list[str]:
    found = [] if (theirs / "test.json").read_text() == (ours / "test.json").read_text() else ["test.json"]
    for path in sorted(theirs.glob("*.h5")):
        old, new = datasets(path), datasets(ours / path.name)
        changed = [x for x in old if x not in new or not _equal(old[x], new[x])]
        print(f"{path.name}: {len(old) - len(changed)} of {len(old)} datasets are equal")
        found += [f"{path.name}:/{name}" for name in changed]
    return found


def _equal(a: np.ndarray, b: np.ndarray) -> bool:
    return np.array_equal(a, b, equal_nan=np.asarray(a).dtype.kind == "f")


def compute(checkout: Path, folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    code = "import same_numbers; same_numbers.run_all()"
    path = os.pathsep.join(map(str, [checkout.resolve(), ROOT / "benchmarks"]))
    subprocess.run([sys.executable, "-c", code], cwd=folder, env=os.environ | {"PYTHONPATH": path}, check=True)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        theirs = Path(sys.argv[2] if len(sys.argv) > 2 else f"{scratch}/theirs")
        if not (theirs / "dense-bridge.h5").exists():
            compute(Path(sys.argv[1]), theirs)
        compute(ROOT, ours := Path(scratch, "ours"))
        sys.exit("\n".join(differences(theirs, ours)) or None)
