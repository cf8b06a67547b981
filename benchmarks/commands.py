"""Time whole commands as a user runs them, with their peak memory. SLDDMM_DATA adds the real data."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import nibabel
import numpy as np
import trimesh
import yaml
from cases import ROOT, ellipsoids, model_of

from lddmm_cli.core.compiled.lanes import WIDTH
from lddmm_cli.core.integrator import Integrator
from lddmm_cli.core.simulation import simulate

SLDDMM = sys.executable, "-m", "lddmm_cli"
MODEL = ROOT / "sample_data/generate.yaml"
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


def measure(name, *arguments, repeats=1, **environment):
    if sys.argv[1:] and sys.argv[1] not in name:
        return
    seconds, megabytes = np.median([timed(*arguments, **environment) for _ in range(repeats)], axis=0)
    print(f"{name:66} {seconds:7.2f} s {megabytes:6.0f} MB", "(stopped)" * int(seconds >= PATIENCE), flush=True)


def config(**keys):
    Path("c.yaml").write_text(yaml.safe_dump(keys))
    return "c.yaml"


def kernel_pairs():
    outline = model_of(MODEL)
    for name, integrator in ("at rest", Integrator(outline)), ("with momentum", Integrator(outline, moving=True)):
        x = integrator.initial(1, WIDTH)
        dW = np.zeros((100, 1, integrator.m, WIDTH))
        times = []
        for _ in range(20):
            start = time.perf_counter()
            integrator.advance(x, dW, np.full(100, 0.01))
            times.append(time.perf_counter() - start)
        pairs = 2 * 100 * WIDTH * (len(outline.layers) + integrator.moving) * 77 * 76 / 2
        print(f"a kernel pair on one core, {name}: {np.median(times) / pairs * 1e9:.2f} ns")


def start_up():
    measure("--help", "--help", repeats=9)
    small = ROOT / "tests/data/inputs/clean.csv"
    for state in "cold", "warm":
        for command in "fit-em", "fit-moments":
            cache = str(Path(command).absolute())
            measure(
                f"{command} on 6 shapes, {state} compile cache",
                command,
                config(data={"path": str(small)}),
                SLDDMM_CACHE=cache,
            )
    rows = (f"s{i // 50},{i % 50},{i % 997 / 7:.3f},{i % 991 / 3:.3f}\n" for i in range(10**6))
    lines = ["shape,landmark,x,y\n", *rows]
    for count in 10**5, 10**6:
        Path("rows.csv").write_text("".join(lines[: count + 1]))
        measure(f"info on a table of {count:,} rows", "info", "rows.csv", repeats=3)


def fits():
    subprocess.run(
        [*SLDDMM, "simulate", ROOT / "configs/paper/ellipses.yaml", "-o", "e.h5"], capture_output=True, check=True
    )
    unknown = {"from": "e.h5", "momentum": "zero", "noise": {"amplitudes": "auto"}}
    for optimiser in "least-squares", "differential-evolution":
        section = {"estimate": ["amplitudes", "momentum"], "optimiser": optimiser}
        measure(
            f"fit-moments, 5000 ellipses, {optimiser}",
            "fit-moments",
            config(data={"path": "e.h5"}, model=unknown, fit_moments=section),
        )
    if folder := os.environ.get("SLDDMM_DATA"):
        data = {"path": f"{folder}/callosum_fit.csv", "align": "rigid"}
        for optimiser in "least-squares", "differential-evolution":
            keys = {"model": {"noise": {"type": "eulerian"}}, "fit_moments": {"optimiser": optimiser}}
            measure(f"fit-moments, callosa, Eulerian, {optimiser}", "fit-moments", config(data=data, **keys))


def scaling():
    for samples, jobs in (4000, 2), (40_000, 2), (40_000, 1):
        measure(
            f"simulate, {samples} samples, {jobs} jobs",
            "simulate",
            MODEL,
            "--set",
            f"simulate.samples={samples}",
            "--jobs",
            jobs,
        )
    for shapes, jobs in (40, 2), (400, 2), (400, 1):
        np.save("shapes.npy", simulate(model_of(MODEL), shapes, 20))
        measure(
            f"bridge, {shapes} shapes, {jobs} jobs", "bridge", MODEL, "--set", "data.path=shapes.npy", "--jobs", jobs
        )
        measure(f"fit-em, {shapes} shapes, {jobs} jobs", "fit-em", config(data={"path": "shapes.npy"}), "--jobs", jobs)


def warps():
    if sys.argv[1:] and "warp" not in sys.argv[1]:
        return
    np.save("60.npy", 50 * ellipsoids(40, 60))
    for arguments in ("init", "60.npy", "-o", "w.yaml", "--force"), ("fit-linear", "w.yaml", "-o", "w.h5"):
        subprocess.run([*SLDDMM, *arguments], capture_output=True, check=True)
    sphere = trimesh.creation.uv_sphere(40, [500, 501])
    for ending in "ply", "obj", "stl":
        sphere.export(f"mesh.{ending}")
    affine = nibabel.affines.from_matvec(np.eye(3), [-63.5] * 3)
    nibabel.Nifti1Image(np.random.default_rng(0).random((128,) * 3, np.float32), affine).to_filename("scan.nii.gz")
    mesh = f"{len(sphere.vertices):,} vertices"
    image = "128^3 voxels"
    for name, file, options in (
        *((f"{mesh} in {x.upper()}", f"mesh.{x}", "--from 1 --template") for x in ("ply", "obj", "stl")),
        (mesh, "mesh.ply", "--from 1 --shape 2"),
        (mesh, "mesh.ply", "--from 1 --shape 2 --exact"),
        (image, "scan.nii.gz", "--from 1 --template"),
        (image, "scan.nii.gz", "--from 1 --shape 2"),
        (image, "scan.nii.gz", "--from 1 --shape 2 --exact"),
        (image, "scan.nii.gz", "--from 1 --template --volume --bridges 16"),
    ):
        measure(f"warp, {name}, {options}", "warp", "w.h5", file, *options.split())


if __name__ == "__main__":
    if "SLDDMM_DATA" in os.environ:
        os.environ["SLDDMM_DATA"] = os.path.abspath(os.environ["SLDDMM_DATA"])
    with tempfile.TemporaryDirectory() as scratch:
        os.chdir(scratch)
        kernel_pairs()
        start_up()
        fits()
        scaling()
        warps()
