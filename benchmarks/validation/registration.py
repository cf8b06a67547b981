"""Judge `register` on real surfaces, with one config for all. It needs SLDDMM_DATA and the `bench` extra.

Arguments choose among `landmarks`, `overlap`, `starts`, `scale` and `planted`, and may name cohorts too.
"""

import itertools
import os
import shutil
import subprocess
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import igl.predicates
import nibabel
import numpy as np
import PIL.Image
import trimesh
from scipy.ndimage import zoom
from scipy.spatial.distance import pdist

from benchmarks.helpers.real_data import DATA, data_folder
from benchmarks.helpers.running import SLDDMM
from benchmarks.helpers.script import chosen_names, stop_without_extra
from lddmm_cli import api
from lddmm_cli.io.writers import landmarks_csv
from lddmm_cli.shapes.alignment.procrustes import Alignment
from lddmm_cli.shapes.surfaces.surface import Surface

try:
    import rustcpd
except ImportError as error:
    stop_without_extra(__doc__, error)

SURFACES = DATA / "surfaces"
MESHES = ["teeth", "femora", "skulls"]
MASKS = ["hippocampi", "chests"]


def files_of(cohort):
    return sorted((SURFACES / cohort).iterdir())


def name_of(file):
    return file.name.split(".")[0]


def register(folder, *keys, jobs=1):
    """Run the command. Give its result, its CPU-seconds and its peak megabytes."""
    settings = [x for key in keys for x in ("--set", key)]
    command = [*SLDDMM, "register", folder, "-o", "out.h5", "--jobs", str(jobs), *settings]
    with open("log", "w") as log:
        _, status, usage = os.wait4(subprocess.Popen(command, stdout=log, stderr=log).pid, 0)
    assert not status, Path("log").read_text()
    return api.open_result("out.h5"), usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024


def surface_points(mesh):
    return Surface.of(mesh.vertices, mesh.faces).sample_points(1000)


def radius_of(mesh):
    return np.sqrt(trimesh.sample.sample_surface(mesh, 10**5, seed=0)[0].var(0).sum())


def point_drift(source, landmarks, mesh, turn):
    """Carry landmarks as ALPACA does: a similarity, coherent point drift, and then the nearest point of the surface."""
    x = surface_points(source)
    y = surface_points(mesh)
    (x0, xs), (y0, ys) = ((p.mean(0), np.sqrt(p.var(0).sum())) for p in (x, y))
    x = (x - x0) / xs @ turn
    y = (y - y0) / ys
    landmarks = (landmarks - x0) / xs @ turn
    # Its default tolerance stops after a few steps, at up to six times the error.
    options = {"alpha": 2, "beta": 2, "tolerance": 1e-6, "low_rank_method": "cholesky", "parallel": False}
    carried = rustcpd.register_deformable(y, x, **options).transform(landmarks) * ys + y0
    return igl.point_mesh_squared_distance(carried, mesh.vertices, mesh.faces)[2]


def landmarks(cohorts):
    """Carry the first specimen's landmarks to the others. The error is in per cent of each one's radius."""
    for cohort in (x for x in cohorts if x in MESHES):
        names = list(map(name_of, files_of(cohort)))
        truth = api.read_landmarks(SURFACES / f"{cohort}.landmarks.csv")
        truth = truth.take_shapes([truth.names.index(name) for name in names])
        meshes = [trimesh.load(file) for file in files_of(cohort)]
        radii = np.array([radius_of(x) for x in meshes])

        def error(carried, rows, truth=truth, radii=radii):
            return 100 * np.mean(np.linalg.norm(carried - truth.shapes[rows], axis=2).mean(1) / radii[rows])

        line = f"{cohort:11}"
        for given in 1, 5:
            Path("given.csv").write_text(landmarks_csv(truth.take_shapes(range(given))))
            result, seconds, _ = register(SURFACES / cohort, "register.landmarks=given.csv")
            rows = [result["data/names"].index(x) for x in names]
            line += f" from {given}: {error(result['carried/points'][rows[given:]], slice(given, None)):.2f}"
        first = Alignment("similarity", truth.shapes[0])
        misses = [np.sum((first.transform(truth.shapes, x) - truth.shapes[0]) ** 2, axis=(1, 2)) for x in (False, True)]
        # The rival is given our poses and sides, which serve it better than those of rigid ICP.
        turns = result["registration/linear"][rows]
        turns = turns[0].T @ turns
        turns /= np.cbrt(np.abs(np.linalg.det(turns)))[:, None, None]
        wrong = np.sum((np.linalg.det(turns) < 0) != (misses[1] < misses[0]))
        start = time.process_time()
        drifted = [point_drift(meshes[0], truth.shapes[0], *x) for x in zip(meshes[1:], turns[1:], strict=True)]
        print(
            f"{line}, {wrong} wrong sides, {seconds / len(names):.2f} s each;",
            f"point drift {error(drifted, slice(1, None)):.2f}, {(time.process_time() - start) / len(drifted):.2f} s",
            flush=True,
        )


def folds(result):
    """Count, apart from the product's own check, the shapes with flipped faces and those with new crossings."""
    if "topology/faces" not in result:
        return f"{np.sum(result['registration/folded'] > 0)} folded, by the product's own check"
    template = result["model/template"]
    faces = result["topology/faces"].astype(np.int64)
    shapes = Alignment("rigid", template).transform(result["data/shapes"])
    usual = trimesh.Trimesh(template, faces, process=False).face_normals
    flipped = sum((np.vecdot(trimesh.Trimesh(x, faces, process=False).face_normals, usual) < 0).any() for x in shapes)
    face_parts = result["registration/part"][faces[:, 0]]

    def crossing_faces(points):
        pairs = igl.predicates.find_self_intersections(points, faces)[1].reshape(-1, 2)
        return set(pairs[face_parts[pairs[:, 0]] == face_parts[pairs[:, 1]]].ravel())

    known, *each = map(crossing_faces, (template, *shapes))
    crossing = sum(bool(x - known) for x in each)
    return f"{flipped} with a flipped face, {crossing} with a new crossing (the template has {len(known)} faces in one)"


def overlap(cohorts):
    for cohort in cohorts:
        for keys in [(), ("register.label=any",)] if cohort == "hippocampi" else [()]:
            result, seconds, megabytes = register(SURFACES / cohort, *keys)
            there, back, dice = (result[f"registration/{x}"] for x in ("to_specimen", "from_specimen", "dice"))
            print(
                f"{cohort:11}",
                *keys,
                f"distances {there.mean():.3g} and {back.mean():.3g},",
                f"Dice {np.median(dice, axis=0).round(3)}, {sum(map(bool, result['registration/failure']))} flagged,",
                f"{folds(result)}, {seconds / len(there):.2f} s each, {megabytes:.0f} MB",
                flush=True,
            )


def shape_distances(result):
    shapes = result["data/shapes"]
    return pdist(Alignment.fit(shapes, "similarity").transform(shapes).reshape(len(shapes), -1))


def displaced(cohort, folder, rng):
    """Write each specimen in another pose and size. A picture can only be turned by right angles, and enlarged."""
    for file in files_of(cohort):
        matrix = trimesh.transformations.random_rotation_matrix(rng.random(3), translate=1000)
        matrix[:3, :3] *= np.exp(rng.normal())
        if cohort in MESHES:
            mesh = trimesh.load(file, process=False)
            matrix[:3, 3] *= mesh.scale / 100
            mesh.apply_transform(matrix).export(folder / file.name)
        elif cohort == "hippocampi":
            image = nibabel.load(file)
            nibabel.save(nibabel.Nifti1Image(np.asarray(image.dataobj), matrix @ image.affine), folder / file.name)
        else:
            values = np.rot90(np.asarray(PIL.Image.open(file)), rng.integers(4))
            values = np.pad(zoom(values, rng.uniform(1, 1.5), order=0), (rng.integers(50), 0))
            PIL.Image.fromarray(values).save(folder / file.name)


def starts(cohorts):
    for cohort in cohorts:
        count = len(files_of(cohort))
        folder = Path(f"moved-{cohort}")
        found = [register(SURFACES / cohort, f"register.start={x}")[0] for x in (1, count // 2, count)]
        folder.mkdir()
        displaced(cohort, folder, np.random.default_rng(0))
        found.append(register(folder, "register.start=1")[0])
        r = np.corrcoef(list(map(shape_distances, found)))
        print(f"{cohort:11} three starts {r[np.triu_indices(3, 1)].round(3)}, moved {r[0, 3]:.3f}", flush=True)


def scale(cohorts):
    for count in 8, 80, 800:
        (folder := Path(f"many{count}")).mkdir()
        for i in range(count):
            shutil.copy(files_of("hippocampi")[i % 80], folder / f"h{i}.nii.gz")
        print(f"{count} hippocampi: {{1:.1f}} CPU-seconds, {{2:.0f}} MB".format(*register(folder)), flush=True)
    for kind in "ply", "stl", "obj", "uint8", "int16", "float32":
        (folder := Path(kind)).mkdir()
        for i in range(2):
            # In a process of its own, since a child's peak memory starts at its parent's.
            with ProcessPoolExecutor(1) as writer:
                writer.submit(write_large, kind, i).result()
        print(
            f"two large files, {kind}: {{1:.1f}} CPU-seconds, {{2:.0f}} MB".format(*register(folder, jobs=2)),
            flush=True,
        )


def write_large(kind, index):
    """Write a femur of a million faces, or a hippocampus that fills 512^3 voxels."""
    if kind in ("ply", "stl", "obj"):
        mesh = trimesh.load(files_of("femora")[index]).subdivide().subdivide().subdivide()
        mesh.subdivide(np.arange(120_000)).export(f"{kind}/{index}.{kind}")
    else:
        values = np.asarray(nibabel.load(files_of("hippocampi")[index]).dataobj)
        values = values[np.ix_(*(np.arange(512) * size // 512 for size in values.shape))].astype(kind)
        nibabel.save(nibabel.Nifti1Image(values, np.eye(4)), f"{kind}/{index}.nii.gz")


def as_mask(mesh, like):
    """Fill a mesh on a grid, at the size of a hippocampus."""
    mesh = mesh.copy().apply_translation(-mesh.centroid).apply_scale(14 / radius_of(mesh))
    grid = np.indices((64,) * 3).reshape(3, -1).T - 31.5
    filled = np.abs(igl.fast_winding_number(mesh.vertices, mesh.faces, grid)) > 0.5
    axis = grid @ np.linalg.eigh(np.cov(grid[filled].T))[1][:, -1]
    return nibabel.Nifti1Image((filled * (1 + (axis > 0))).reshape((64,) * 3).astype(np.uint8), like.affine)


def plant(cohort, folder, rng):
    """Add two wrong organs, and cut a fifth to two fifths off four specimens. Femora get really partial ones too."""
    files = files_of(cohort)
    wrong = [files_of(x)[0] for x in MESHES if x != cohort][:2]
    for i, file in enumerate(rng.choice(files, 4 if len(files) > 10 else 1, replace=False)):
        share = rng.uniform(0.2, 0.4)
        target = folder / f"planted-cut{i}{''.join(file.suffixes)}"
        if cohort in MESHES:
            mesh = trimesh.load(file)
            along = mesh.triangles_center @ np.linalg.eigh(np.cov(mesh.vertices.T))[1][:, -1] * (-1) ** i
            mesh.submesh([np.flatnonzero(along > along.min() + share * np.ptp(along))])[0].export(target)
            continue
        image = nibabel.load(file) if cohort == "hippocampi" else None
        values = np.asarray(image.dataobj).swapaxes(0, 1) if image else np.array(PIL.Image.open(file))
        rows = np.flatnonzero(values.reshape(len(values), -1).any(1))
        end = int(rows[-1] - share * len(rows))
        values[end:] = 0
        values = values[: end if i % 2 else None]
        if image:
            nibabel.Nifti1Image(values.swapaxes(0, 1), image.affine).to_filename(target)
        else:
            PIL.Image.fromarray(values).save(target)
    for i, file in enumerate(wrong[: 2 if len(files) > 10 else 1]):
        if cohort in MESHES:
            (folder / f"planted-wrong{i}.ply").symlink_to(file)
        elif cohort == "hippocampi":
            nibabel.save(as_mask(trimesh.load(file), image), folder / f"planted-wrong{i}.nii.gz")
        else:  # A slice through a hippocampus, in three parts
            values = np.asarray(nibabel.load(files_of("hippocampi")[i]).dataobj).max(2).astype(np.uint8)
            values[:, np.flatnonzero(values.any(0))[-8] :][values[:, np.flatnonzero(values.any(0))[-8] :] > 0] = 3
            PIL.Image.fromarray(zoom(values, 10, order=0)).save(folder / f"planted-wrong{i}.png")
    for file in rng.choice(files_of("femora_partial"), 3, replace=False) if cohort == "femora" else ():
        (folder / f"planted-{file.name}").symlink_to(file)
    for file in files:
        (folder / file.name).symlink_to(file)


def planted(cohorts):
    for cohort, seed in itertools.product(cohorts, (1, 3)):  # The rules were made with seeds 0 and 2.
        (folder := Path(f"planted-{cohort}{seed}")).mkdir()
        plant(cohort, folder, np.random.default_rng(seed))
        result = register(folder)[0]
        failed = np.array(result["registration/failure"]) != ""
        flagged = failed | result["registration/unusual"]
        bad = np.char.startswith(result["data/names"], "planted")
        print(
            f"{cohort:11} named {flagged[bad].sum()} of {bad.sum()} planted ({failed[bad].sum()} as failed), and",
            f"{flagged[~bad].sum()} of {np.sum(~bad)} others ({failed[~bad].sum()} as failed).",
            f"Missed: {np.array(result['data/names'])[bad & ~flagged]}",
            flush=True,
        )


if __name__ == "__main__":
    parts = {part.__name__: part for part in (landmarks, overlap, starts, scale, planted)}
    names = chosen_names(__doc__, [*parts, *MESHES, *MASKS])
    data_folder()
    cohorts = [cohort for cohort in MESHES + MASKS if cohort in names] or MESHES + MASKS
    with tempfile.TemporaryDirectory() as scratch:
        os.chdir(scratch)
        for part in [parts[name] for name in parts if name in names] or parts.values():
            part(cohorts)
