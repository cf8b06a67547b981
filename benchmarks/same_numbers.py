"""Check that a change leaves every result as it was, bit for bit.

This checkout and another run the same commands on synthetic data. Every dataset and attribute of their results, every
other file that they write (tables, meshes, figures and pages), and all that they print must then be equal.
"""

import argparse
import os
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import h5py
import numpy as np

ROOT = Path(__file__).resolve().parent.parent
FEW_BRIDGES = "--set 'bridge={bridges: 32, paths: 2}'"
TWELVE_LANDMARKS = "--set 'data.landmarks=[1..12]'"
PICTURE = "example/damaged.png --from damaged --pixel-size 0.2 --y-up --keep-pose"
LEAVES = "--set 'data.sliders=[[1..13], [13..24, 1]]' --set data.pairs=auto --set test.permutations=99"


def model_from(name: str) -> str:
    """Return the option that takes the model from an earlier result."""
    return f"--set 'model={{from: {name}.h5}}'"


SINGLE_SHAPES = f"""
init example/synthetic_callosa.csv --set 'data.landmarks=[1..20]' --set 'data.shapes=[1..30]' -o plain.yaml
info plain.yaml
info example/synthetic_callosa.csv
plot plain.yaml -o setup.png
fit-em plain.yaml --set fit_em.holdout=0.2 -o plain.h5
fit-em plain.yaml --set 'model={{observation_sd: 0.3}}' -o paper.h5
fit-linear plain.yaml --holdout 0.2 -o linear.h5 --verbose
compare plain.h5 linear.h5
fit-moments plain.yaml --set 'data.landmarks=[1, 9, 17, 25, 33]' -o moments.h5 --verbose
plot moments.h5 --kind moments
bridge plain.yaml {model_from("plain")} {FEW_BRIDGES} --set data.path=gaps.npy --set data.shapes=null -o gaps.h5
bridge plain.yaml {model_from("paper")} {FEW_BRIDGES} --set bridge.source=1 --set bridge.scheme=gradient-flow -o flow.h5
bridge linear.h5 example/damaged.csv -o damaged.h5
simulate plain.yaml {model_from("plain")} --set simulate.samples=40 -o simulated.h5
simulate linear.h5 --samples 9 --shard 1/2 -o part1.h5
simulate linear.h5 --samples 9 --shard 2/2 -o part2.h5
merge part1.h5 part2.h5 -o merged.h5
info plain.h5
info gaps.h5
report plain.h5
plot plain.h5
plot plain.h5 --kind scores
plot gaps.h5
plot simulated.h5
export gaps.h5 --rank
export gaps.h5 --what completed -o completed.tps
warp damaged.h5 {PICTURE} --mode 1 --sd 2 -o mode.png
"""

STUDIES = f"""
init example/synthetic_study.csv --covariates example/synthetic_covariates.csv -o study.yaml
fit-em study.yaml --set 'model.effects=[sex*age]' {TWELVE_LANDMARKS} -o study.h5 --verbose
bridge study.yaml {model_from("study")} {FEW_BRIDGES} {TWELVE_LANDMARKS} -o study-bridge.h5
simulate study.yaml {model_from("study")} --set 'simulate={{samples: 20, covariates: {{sex: f}}}}' -o study-simulated.h5
test study.yaml {TWELVE_LANDMARKS} --set test.permutations=99 --json
classify study.yaml {TWELVE_LANDMARKS} --by sex -o assigned.csv
test example/synthetic_leaves.csv --covariates example/synthetic_plants.csv --align similarity {LEAVES} -o leaves.h5
plot study.h5 --kind effects
plot study.h5 --kind canonical --by sex
plot leaves.h5 --kind asymmetry
report leaves.h5
export study.h5 --what table --columns all
export leaves.h5 --what symmetry
export study.yaml --what group-means --by sex
"""

SERIES = f"""
init example/synthetic_growth.csv --covariates example/synthetic_visits.csv --set data.time=age -o series.yaml
fit-em series.yaml --set 'model.effects=[sex*age]' --set fit_em.holdout=0.15 -o series.h5 --verbose
bridge series.yaml {model_from("series")} {FEW_BRIDGES} --set 'bridge.forecast=[13]' -o series-bridge.h5 --verbose
simulate series.yaml {model_from("series")} --set simulate.samples=10 -o series-simulated.h5
fit-linear example/synthetic_growth.csv --covariates example/synthetic_visits.csv --time age -o series-linear.h5
bridge series-linear.h5 --forecast 13 -o series-forecast.h5
plot series.h5
report series-linear.h5
export series-bridge.h5 --rank
"""

SURFACES = f"""
init dense.npy -o dense.yaml
fit-em dense.yaml --set 'model.noise=[{{hosts: [1, 30, 60, 90, 120], scale: 0.5}}, {{scale: 0}}]' -o dense.h5
bridge dense.yaml {model_from("dense")} {FEW_BRIDGES} --set 'bridge.target=[1..3]' -o dense-bridge.h5
init example/masks --covariates example/synthetic_patients.csv --set register.points=150 -o masks.yaml
register example/masks --covariates example/synthetic_patients.csv --set register.points=150 -o masks.h5
test masks.h5 --set test.permutations=99 -o masks-test.h5
bridge masks-test.h5 new-masks --covariates example/synthetic_patients.csv -o scans.h5 --verbose
plot masks.h5
plot masks-test.h5 --kind effects --by group
plot scans.h5
report masks-test.h5
export masks-test.h5 --what effects -o effects.ply
export masks-test.h5 --what departures --shape 2
export masks.h5 --what matches
"""

# A result's `inputs` hold the digests of the results that it was made from, which change with their format.
NOT_COMPARED = {"inputs", "@version", "@libraries"}
DIGEST_OF_RESULT = re.compile(rb"[0-9a-f]{12}(?=  \S+\.h5\n)")  # As `info` prints it


def write_extra_inputs() -> None:
    """Write the inputs that the example lacks: shapes with gaps, dense shapes, and a folder of two scans."""
    from helpers.dense_shapes import ellipsoids

    from lddmm_cli import api

    gaps = api.read_landmarks("example/synthetic_callosa.csv").shapes[26:36]
    gaps[::2, 3:5] = np.nan
    np.save("gaps.npy", gaps)

    shapes = ellipsoids(14, 140)
    jitter = np.random.default_rng(0).normal(0, 0.002, shapes.shape)
    np.save("dense.npy", 0.1 * shapes + 0.9 * shapes[0] + jitter)

    Path("new-masks").mkdir()
    for scan in sorted(Path("example/masks").iterdir())[:2]:
        shutil.copy(scan, "new-masks")


def run_command(line: str) -> None:
    """Run one command, and add what it prints to `printed.txt`."""
    from click.testing import CliRunner

    from lddmm_cli.cli import slddmm

    outcome = CliRunner().invoke(slddmm, shlex.split(line), catch_exceptions=False)
    if outcome.exit_code:
        sys.exit(f"slddmm {line}\n{outcome.output}")
    with Path("printed.txt").open("a", encoding="utf-8") as file:
        file.write(f"$ slddmm {line}\n{outcome.stdout}\n")


def run_all() -> None:
    """Run the commands in the working directory, with whichever package comes first on the path."""
    run_command("init --example")
    write_extra_inputs()
    for line in filter(None, (SINGLE_SHAPES + STUDIES + SERIES + SURFACES).splitlines()):
        run_command(line)


def compute(checkout: Path, folder: Path) -> None:
    """Fill a folder with a checkout's results. All are made in one place, since results record their paths."""
    workplace = folder.with_name("work")
    shutil.rmtree(workplace, ignore_errors=True)
    shutil.rmtree(folder, ignore_errors=True)
    workplace.mkdir(parents=True)
    environment = os.environ | {
        "PYTHONPATH": os.pathsep.join([str(checkout.resolve()), str(ROOT / "benchmarks")]),
        "OPENBLAS_NUM_THREADS": "1",
    }
    command = [sys.executable, "-c", "import same_numbers; same_numbers.run_all()"]
    subprocess.run(command, cwd=workplace, env=environment, check=True)
    workplace.rename(folder)


def stored_values(path: Path) -> dict[str, np.ndarray]:
    """Read every dataset and attribute of a result. An attribute is named `group@name`."""
    with h5py.File(path) as file:
        values = {f"@{name}": value for name, value in file.attrs.items()}
        names: list[str] = []
        file.visit(names.append)
        for name in names:
            if isinstance(file[name], h5py.Dataset):
                values[name] = file[name][()]
            values |= {f"{name}@{key}": value for key, value in file[name].attrs.items()}
    return {name: np.asarray(value) for name, value in values.items() if name not in NOT_COMPARED}


def compare_results(theirs: Path, ours: Path) -> list[str]:
    """List the values that differ between two results, and print those that only one of them has."""
    old = stored_values(theirs)
    new = stored_values(ours)
    shared = old.keys() & new.keys()
    changed = [name for name in shared if not np.array_equal(old[name], new[name], old[name].dtype.kind == "f")]
    print(f"{theirs.name}: {len(shared) - len(changed)} of {len(shared)} values are equal")
    for name in sorted(old.keys() ^ new.keys()):
        print(f"  {name} is stored only by {'the other' if name in old else 'this'} checkout")
    # An attribute may be a second copy that was dropped, but a dataset that has gone is a loss.
    lost = [name for name in old.keys() - shared if "@" not in name]
    return [f"{theirs.name}:/{name}" for name in sorted(changed + lost)]


def content_of(path: Path) -> bytes:
    """Read a file that is no result, without any printed digest of a result."""
    return DIGEST_OF_RESULT.sub(b"", path.read_bytes())


def compare_folders(theirs: Path, ours: Path) -> list[str]:
    """List all that differs between two checkouts' files."""
    differences = []
    other_files = 0
    for path in sorted(theirs.rglob("*.*")):
        name = path.relative_to(theirs)
        if not (ours / name).exists():
            differences.append(f"{name} is missing")
        elif path.suffix == ".h5":
            differences += compare_results(path, ours / name)
        elif path.is_file():
            other_files += 1
            if content_of(path) != content_of(ours / name):
                differences.append(str(name))
    print(f"{other_files} other files were compared byte by byte")
    return differences


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("other", type=Path, help="the other checkout")
    parser.add_argument("folder", type=Path, nargs="?", help="keep the results here, and compute the other's only once")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        folder = (arguments.folder or Path(scratch)).resolve()
        if not (folder / "theirs").exists():
            compute(arguments.other, folder / "theirs")
        compute(ROOT, folder / "ours")
        differences = compare_folders(folder / "theirs", folder / "ours")
    if differences:
        sys.exit("These differ:\n" + "\n".join(differences))
    print("Every result is equal.")


if __name__ == "__main__":
    main()
