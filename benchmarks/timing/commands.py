"""Time whole commands as a user runs them, with their peak memory. SLDDMM_DATA adds the real data.

Arguments choose the cases whose names have those words, such as `warp`.
"""

import os
import subprocess
import tempfile
import time
from pathlib import Path

import nibabel
import numpy as np
import trimesh
import yaml

from benchmarks.helpers.cases import ROOT, model_of
from benchmarks.helpers.dense_shapes import ellipsoids
from benchmarks.helpers.real_data import DATA, has_data
from benchmarks.helpers.running import PATIENCE, SLDDMM, timed
from benchmarks.helpers.script import chosen_names
from lddmm_cli.core.compiled.lanes import WIDTH
from lddmm_cli.core.integrator import Integrator
from lddmm_cli.core.simulation import simulate

WANTED: list[str] = []  # Words from the command line, one of which the name of a case must have
MODEL = ROOT / "sample_data/generate.yaml"


def measure(name, *arguments, repeats=1, **environment):
    if WANTED and not any(word in name for word in WANTED):
        return
    seconds, megabytes = np.median([timed(*arguments, **environment) for _ in range(repeats)], axis=0)
    print(f"{name:66} {seconds:7.2f} s {megabytes:6.0f} MB", "(stopped)" * int(seconds >= PATIENCE), flush=True)


def config(**keys):
    Path("c.yaml").write_text(yaml.safe_dump(keys))
    return "c.yaml"


def kernel_pairs():
    outline = model_of(MODEL)
    for name, integrator in ("at rest", Integrator(outline)), ("with momentum", Integrator(outline, moving=True)):
        x = integrator.initial_states(1, WIDTH)
        dW = np.zeros((100, 1, integrator.m, WIDTH))
        times = []
        for _ in range(20):
            start = time.perf_counter()
            integrator.advance(x, dW, np.full(100, 0.01))
            times.append(time.perf_counter() - start)
        pairs = 2 * 100 * WIDTH * (len(outline.layers) + integrator.carries_momentum) * 77 * 76 / 2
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
    if has_data("the real sets"):
        data = {"path": f"{DATA}/callosum_fit.csv", "align": "rigid"}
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
    if WANTED and not any("warp" in word for word in WANTED):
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
    WANTED += chosen_names(__doc__)
    with tempfile.TemporaryDirectory() as scratch:
        os.chdir(scratch)
        kernel_pairs()
        start_up()
        fits()
        scaling()
        warps()
