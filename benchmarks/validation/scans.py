"""Judge `bridge` on raw scans that the fit has not seen. It needs SLDDMM_DATA and the `bench` extra.

Arguments choose among `dents`, `partial` and `study`.
"""

import csv
import os
import shutil
import subprocess
import tempfile
import time
from functools import partial
from pathlib import Path

import igl
import nibabel
import numpy as np
import trimesh
from scipy.ndimage import binary_erosion, distance_transform_edt, gaussian_filter, map_coordinates
from scipy.special import chdtri

from benchmarks.helpers.real_data import DATA, data_folder
from benchmarks.helpers.running import SLDDMM
from benchmarks.helpers.script import chosen_names
from lddmm_cli import api
from lddmm_cli.inference.covariance.linalg import mahalanobis
from lddmm_cli.inference.cross_validation.calibration import percentile_among
from lddmm_cli.shapes.alignment.procrustes import Alignment
from lddmm_cli.shapes.surfaces.surface import Surface

SURFACES = DATA / "surfaces"
DEPTH = 2.5  # Millimetres
SEEDS = 1, 2, 3  # Of the splits. The method was worked out on the same specimens, split by name.


def run(*arguments):
    subprocess.run([*SLDDMM, *map(str, arguments)], check=True, capture_output=True)


def emptied(name):
    shutil.rmtree(name, ignore_errors=True)
    Path(name).mkdir()
    return Path(name)


def split_and_fit(cohort, count, seed):
    """Register and fit a random part of a cohort. Return the fit, and the files of the rest."""
    files = np.random.default_rng(seed).permutation(sorted((SURFACES / cohort).iterdir()))
    folder = emptied("cohort")
    for file in files[:count]:
        shutil.copy(file, folder)
    run("register", folder, "-o", "cohort.h5")
    run("fit-linear", "cohort.h5", "-o", "fit.h5", "--set", "fit_linear.pilot=false")
    return api.open_result("fit.h5"), sorted(files[count:])


def bridged(files, change=shutil.copy):
    """Judge changed copies of the files. Return the result, and what each change returned."""
    folder = emptied("new")
    notes = [change(file, folder / file.name) for file in files]
    run("bridge", "fit.h5", folder, "-o", "new.h5")
    return api.open_result("new.h5"), notes


def pushed(file, output, width, rng):
    """Deform space so that a label map's surface goes in at a random place, and its far side a little out.

    The profile is Gaussian, with the `width` as its sd. Return the place. The voxels are of 1 mm.
    """
    image = nibabel.load(file)
    labels = np.asarray(image.dataobj)
    smooth = gaussian_filter((labels > 0).astype(float), 1.5)
    centre = rng.choice(np.argwhere((labels > 0) & ~binary_erosion(labels > 0)))
    inwards = np.array(np.gradient(smooth))[:, *centre]
    inwards /= np.linalg.norm(inwards)
    centre = centre - inwards / 2
    voxels = np.moveaxis(np.indices(labels.shape), 0, -1)
    origins = voxels
    for _ in range(30):  # Invert the deformation, so that the surface at the centre moves by the full depth.
        push = DEPTH * np.exp(-np.sum((origins - centre) ** 2, axis=-1) / (2 * width**2))
        origins = voxels - push[..., None] * inwards
    shares = [map_coordinates(1.0 * (labels == x), np.moveaxis(origins, -1, 0), order=1) for x in (1, 2)]
    values = np.where(np.sum(shares, axis=0) > 0.5, 1 + np.argmax(shares, axis=0), 0)
    nibabel.Nifti1Image(values.astype(np.uint8), image.affine).to_filename(output)
    return nibabel.affines.apply_affine(image.affine, centre + DEPTH / 2 * inwards)


def eroded(file, output, width, rng):
    """Take away tissue to a depth that has a Gaussian profile about a random place, as atrophy would."""
    image = nibabel.load(file)
    labels = np.asarray(image.dataobj)
    centre = rng.choice(np.argwhere((labels > 0) & ~binary_erosion(labels > 0)))
    squares = np.sum((np.moveaxis(np.indices(labels.shape), 0, -1) - centre) ** 2, axis=-1)
    kept = distance_transform_edt(labels > 0) - 0.5 > DEPTH * np.exp(-squares / (2 * width**2))
    nibabel.Nifti1Image((labels * kept).astype(np.uint8), image.affine).to_filename(output)
    return nibabel.affines.apply_affine(image.affine, centre)


def cut(file, output, end):
    """Cut a quarter of a mesh's length from one end of its longest axis, and leave it open."""
    mesh = trimesh.load(file)
    axis = np.linalg.eigh(np.cov(mesh.vertices.T))[1][:, -1]
    heights = mesh.vertices @ (end * np.sign(axis[np.abs(axis).argmax()]) * axis)
    kept = (heights < heights.max() - np.ptp(heights) / 4)[mesh.faces].all(1)
    mesh.submesh([np.flatnonzero(kept)])[0].export(output)


def cropped(file, output, end):
    """End a label map's image a quarter of the organ's length short, as a small field of view would."""
    image = nibabel.load(file)
    rows = np.flatnonzero(np.asarray(image.dataobj).any((0, 2)))
    kept = slice(rows[-1] + 1 - len(rows) // 4) if end > 0 else slice(rows[0] + len(rows) // 4, None)
    image.slicer[:, kept].to_filename(output)


def vertexwise(fit, result):
    """The usual normative map: each point's height over its sd. Give the greatest one's percentile, and its place."""
    normals = Surface.of(fit["model/template"], fit["topology/faces"]).normals
    known, new = (np.vecdot(x["data/shapes"], normals) for x in (fit, result))

    def z(heights, others):
        return np.abs(heights - others.mean(0)) / others.std(0, ddof=1)

    left_out = [z(x, np.delete(known, i, 0)).max() for i, x in enumerate(known)]
    return percentile_among(np.log(z(new, known).max(1)), np.log(left_out)), z(new, known).argmax(1)


def dents():
    for seed in SEEDS:
        fit, files = split_and_fit("hippocampi", 50, seed)
        result, _ = bridged(files)
        tails = [
            f"{np.sum(x < 5)} and {np.sum(x > 95)} (median {np.median(x):.0f})"
            for x in (result[f"atypicality/{y}percentile"] for y in ("", "patch_"))
        ]
        failed = sum(map(bool, result["registration/failure"]))
        print(
            f"split {seed}: of 30 in the low and high tails: whole {tails[0]}, patch {tails[1]}; {failed} matches fail"
        )
        for change, width in [(x, width) for x in (eroded, pushed) for width in (2, 3, 4)]:
            rng = np.random.default_rng([seed, width])
            result, places = bridged(files, partial(change, width=width, rng=rng))
            own = result["atypicality/patch_percentile"], np.abs(result["atypicality/patch_departure"]).argmax(1)
            words = []
            for percentiles, peaks in own, vertexwise(fit, result):
                on = np.linalg.norm(result["data/unaligned"][range(len(files)), peaks] - places, axis=1) < 2 * width
                words.append(
                    f"{np.sum(percentiles > 95)} flagged, {np.sum(on & (percentiles > 95))} "
                    f"of them and {on.sum()} in all with the peak on it"
                )
            whole = result["atypicality/percentile"] > 95
            print(
                f"  {change.__name__}, sd {width}: patch {words[0]}; vertexwise {words[1]}; "
                f"whole {whole.sum()}; either {np.sum(whole | (own[0] > 95))}",
                flush=True,
            )


def rivals(fit, shape):
    """Complete an aligned shape by the mean, and by PCA with several errors, of the points or only their heights."""
    known = fit["data/shapes"]
    seen = ~np.isnan(shape[:, 0])
    mean = known.mean(0)
    found = {"mean": [Alignment(method, shape).find_motion(mean)(mean) for method in ("rigid", "similarity")]}
    pose = 1e3 * Alignment("rigid", mean).nuisance_directions
    root = np.hstack([(known - mean).reshape(len(known), -1).T / np.sqrt(len(known) - 1), pose]).reshape(
        *mean.shape, -1
    )
    normals = Surface.of(np.where(seen[:, None], shape, found["mean"][1]), fit["topology/faces"]).normals
    for name, seen_as in ("PCA", np.eye(3) * np.ones((len(mean), 1, 1))), ("PCA of heights", normals[:, None]):
        x = (seen_as @ root)[seen].reshape(-1, root.shape[2])
        y = (seen_as @ (shape - mean)[..., None])[seen].ravel()
        errors = np.sqrt(known.var(0).mean()) * np.array([0.1, 0.3, 1, 3])
        found[name] = [mean + root @ np.linalg.solve(x.T @ x + sd**2 * np.eye(x.shape[1]), x.T @ y) for sd in errors]
    return found


def partial_scans():
    """The truth is the whole scan's registered surface. Each rival gets its best setting, with hindsight."""
    cases = [("femora", 20, cut, seed) for seed in SEEDS] + [("hippocampi", 50, cropped, SEEDS[0])]
    for cohort, count, change, seed in cases:
        fit, files = split_and_fit(cohort, count, seed)
        truth = bridged(files := files[:10])[0]["data/unaligned"]
        for end in 1, -1:
            result = bridged(files, partial(change, end=end))[0]
            errors = {}
            held = []
            for row in np.flatnonzero(result["registration/partial"]):
                shape = result["data/shapes"][row]
                predicted = result["conditional_mean"][row]
                own = result["data/unaligned"][row]
                hidden = np.isnan(shape[:, 0])
                mirrored = np.linalg.det(result["registration/linear"][row]) < 0
                true = Alignment("rigid", shape).find_motion(own, mirrored)(truth[row])
                for name, guesses in ({"slddmm": [predicted]} | rivals(fit, shape)).items():
                    errors.setdefault(name, []).append(
                        [
                            (
                                np.linalg.norm(x - true, axis=1)[hidden].mean(),
                                np.sqrt(
                                    igl.point_mesh_squared_distance(x[hidden], true, fit["topology/faces"])[0]
                                ).mean(),
                            )
                            for x in guesses
                        ]
                    )
                distances = mahalanobis((predicted - true)[hidden], result["conditional_covariance"][row, hidden])
                held.append(np.mean(distances**2 < chdtri(3, 0.05)))
            means = "; ".join("{} {:.2f} and {:.2f}".format(name, *np.mean(x, 0).min(0)) for name, x in errors.items())
            print(
                f"{cohort}, split {seed}, end {end:+}, {len(held)} taken as partial: "
                f"mm from the true points and surface: {means}. Regions hold {np.mean(held):.0%}",
                flush=True,
            )


def study():
    """Time the way from 80 masks to a page. The groups are by the ratio of the two labels' volumes."""
    rows = list(csv.DictReader((SURFACES / "hippocampi.meta.csv").read_text().splitlines()))
    ratios = np.array([float(x["anterior_mm3"]) / float(x["posterior_mm3"]) for x in rows])
    lines = [f"{row['shape']},{'ab'[int(x)]}" for row, x in zip(rows, ratios > np.median(ratios), strict=True)]
    Path("groups.csv").write_text("\n".join(["shape,group", *lines]))
    for command in (
        ["register", SURFACES / "hippocampi", "--covariates", "groups.csv", "-o", "shapes.h5"],
        ["test", "shapes.h5", "-o", "test.h5"],
        ["report", "test.h5"],
    ):
        start = time.perf_counter()
        run(*command)
        print(f"{command[0]}: {time.perf_counter() - start:.0f} s", flush=True)
    print(f"the page has {Path('test.html').stat().st_size / 1e6:.1f} MB")


if __name__ == "__main__":
    parts = {"partial": partial_scans, "dents": dents, "study": study}
    names = chosen_names(__doc__, parts)
    data_folder()
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        for name in names:
            parts[name]()
