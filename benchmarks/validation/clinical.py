"""Judge `register` on clinical masks as they lie on disk, with the defaults. It needs SLDDMM_DATA.

Arguments choose among `hearts`, `subcortical`, `visits` and `cuts`. Volumes and overlaps are measured here again, from
the files and the registered points, and are not taken from the result.
"""

import csv
import os
import shutil
import subprocess
import tempfile
from collections import defaultdict
from pathlib import Path
from typing import NamedTuple

import igl
import nibabel
import numpy as np
import trimesh
from scipy.ndimage import gaussian_filter, map_coordinates
from scipy.spatial.transform import Rotation

from benchmarks.helpers.real_data import DATA, data_folder
from benchmarks.helpers.running import SLDDMM
from benchmarks.helpers.script import chosen_names
from lddmm_cli import api
from lddmm_cli.shapes.alignment.procrustes import Alignment

SURFACES = DATA / "surfaces"
STRUCTURES = [
    f"{side}-{organ}" for organ in ("Hippocampus", "Thalamus", "Lateral-Ventricle") for side in ("Left", "Right")
]
# The method was worked out on the first 32 hippocampi.
FIRST_FRESH_HIPPOCAMPUS = 32
# The root mean square displacement of each planted change, and the scale of its fields, in mm
PLANTED_CHANGES = [(0.25, 10), (0.5, 10), (1.0, 7)]
SUBJECTS = 16
VISITS = 3


def register(*arguments):
    subprocess.run(
        [*SLDDMM, "register", *map(str, arguments), "-o", "r.h5", "--force"], check=True, capture_output=True
    )
    return api.open_result("r.h5")


def emptied(name):
    shutil.rmtree(name, ignore_errors=True)
    Path(name).mkdir()
    return Path(name)


def hippocampi():
    return sorted((SURFACES / "hippocampi").iterdir())


def save_labels(path, labels, affine):
    nibabel.Nifti1Image(labels.astype(np.uint8), affine).to_filename(f"{path}.nii.gz")


def compare_with_voxels(points, faces, mask, affine):
    """Return a closed mesh's volume, that of a mask, and their Dice coefficient over the image's voxels."""
    grid_points = nibabel.affines.apply_affine(np.linalg.inv(affine), points)
    corners = grid_points[faces].reshape(-1, 3)
    start = np.floor(corners.min(0)).clip(0).astype(int)
    stop = np.minimum(np.ceil(corners.max(0)) + 1, mask.shape).astype(int)
    voxels = start + np.indices(stop - start).reshape(3, -1).T
    inside = voxels[np.abs(igl.fast_winding_number(grid_points, faces, voxels.astype(float))) > 0.5]

    dice = 2 * mask[tuple(inside.T)].sum() / (len(inside) + mask.sum())
    volume = abs(trimesh.Trimesh(points, faces, process=False).volume)
    return volume, mask.sum() * abs(np.linalg.det(affine)), dice


def hearts():
    """The parts are the right ventricle, the myocardium and the left ventricle."""
    table = SURFACES / "cardiac.meta.csv"
    result = register(SURFACES / "cardiac", "--covariates", table)
    names = result["data/names"]
    faces = result["topology/faces"].astype(np.int64)
    face_parts = result["registration/part"][faces[:, 0]]

    measures = np.zeros((3, len(names), 3))
    for row, (name, points) in enumerate(zip(names, result["data/unaligned"], strict=True)):
        image = nibabel.load(SURFACES / "cardiac" / f"{name}.nii.gz")
        affine = image.affine * [*image.header["pixdim"][1:4], 1]  # Their sform has steps of 1.
        labels = np.asarray(image.dataobj)
        for part in range(3):
            measures[:, row, part] = compare_with_voxels(points, faces[face_parts == part], labels == part + 1, affine)
    volumes, true_volumes, dice = measures

    diagnoses = {row["shape"]: row["diagnosis"] for row in csv.DictReader(table.read_text().splitlines())}
    is_hard = [diagnoses[name] == "hypertrophic" and name.endswith("ES") for name in names]
    ratios = volumes / true_volumes
    ejection_errors = np.abs(volumes[1::2] / volumes[::2] - true_volumes[1::2] / true_volumes[::2])
    print(f"hearts: volume over the voxels', median {np.median(ratios, 0).round(3)}")
    print(f"  from {ratios.min(0).round(3)} to {ratios.max(0).round(3)}")
    print(f"  median Dice {np.median(dice, 0).round(3)}; all three above 0.8 in {np.sum(dice.min(1) > 0.8)} of 120")
    print(f"  hypertrophic hearts in systole: median Dice {np.median(dice[is_hard], 0).round(3)}")
    print(f"  mean error of the ejection fraction, right and left: {ejection_errors.mean(0)[[0, 2]].round(4)}")
    print(f"  failed: {[name for name, why in zip(names, result['registration/failure'], strict=True) if why]}")


def subcortical():
    result = register(SURFACES / "subcortical", "--label", ",".join(STRUCTURES))
    ratios = result["registration/volume"] / result["registration/own_volume"]
    print(f"subcortical: {len(ratios)} subjects, {sum(map(bool, result['registration/failure']))} failed")
    for name, dice, ratio in zip(result["registration/labels"], result["registration/dice"].T, ratios.T, strict=True):
        print(f"  {name}: Dice {np.median(dice):.2f}, least {dice.min():.2f}; volume {np.median(ratio):.3f}")


class PlantedVisit(NamedTuple):
    """A known change of an organ, which is the flow of some Gaussian fields, and the pose in which it was scanned."""

    centres: np.ndarray
    velocities: np.ndarray
    scale: float
    rotation: np.ndarray  # About the organ's middle, which then moves by the shift
    middle: np.ndarray
    shift: np.ndarray

    @classmethod
    def random(cls, voxels, displacement, scale, rng):
        centres = rng.choice(voxels, 12).astype(float)
        velocities = rng.normal(size=centres.shape)
        rotation = Rotation.from_rotvec(rng.normal(0, 0.04, 3)).as_matrix()
        visit = cls(centres, velocities, scale, rotation, voxels.mean(0), rng.uniform(-0.5, 0.5, 3))
        speed = np.sqrt(np.sum(visit.velocity_at(voxels) ** 2, axis=1).mean())
        return visit._replace(velocities=velocities * displacement / speed)

    def velocity_at(self, points):
        squared_distances = np.sum((points[:, None] - self.centres) ** 2, axis=2)
        return np.exp(-squared_distances / (2 * self.scale**2)) @ self.velocities

    def flow(self, points, duration=1.0):
        for _ in range(4):
            halfway = points + duration / 8 * self.velocity_at(points)
            points = points + duration / 4 * self.velocity_at(halfway)
        return points

    def undo_pose(self, points):
        return (points - self.middle - self.shift) @ self.rotation.T + self.middle


def write_visits(files, displacement, scale, rng):
    """Scan each hippocampus anew at each visit, the first time unchanged. Return the visits by their names."""
    folder = emptied("visits")
    visits = {}
    for subject, file in enumerate(files):
        labels = np.pad(np.asarray(nibabel.load(file).dataobj), 5)
        shares = [gaussian_filter(1.0 * (labels == label), 0.6) for label in (1, 2)]
        grid = np.indices(labels.shape).reshape(3, -1).T
        for number in range(VISITS):
            visit = PlantedVisit.random(np.argwhere(labels), displacement if number else 0, scale, rng)
            origins = visit.flow(visit.undo_pose(grid), duration=-1)
            seen = np.array([map_coordinates(share, origins.T, order=1) for share in shares])
            scanned = np.where(seen.sum(0) > 0.5, 1 + seen.argmax(0), 0).reshape(labels.shape)
            save_labels(folder / f"s{subject}_{number}", scanned, np.eye(4))
            visits[f"s{subject}_{number}"] = visit
    return visits


def errors_of_change(result, visits):
    """Return the root mean square error of the points' change since the first visit: as it is, and after alignment."""
    shapes = dict(zip(result["data/names"], result["data/unaligned"], strict=True))
    squares = []
    for name, visit in visits.items():
        first = name[:-1] + "0"
        if name != first:
            truth = visit.flow(visits[first].undo_pose(shapes[first]))
            found = visit.undo_pose(shapes[name])
            aligned_truth, aligned = Alignment("rigid", truth).transform(np.array([truth, found]))
            squares.append([np.sum((found - truth) ** 2, axis=1), np.sum((aligned - aligned_truth) ** 2, axis=1)])
    return np.sqrt(np.mean(squares, axis=(0, 2)))


def visits():
    files = hippocampi()[FIRST_FRESH_HIPPOCAMPUS:]
    for index, (displacement, scale) in enumerate(PLANTED_CHANGES):
        subjects = files[index * SUBJECTS : (index + 1) * SUBJECTS]
        planted = write_visits(subjects, displacement, scale, np.random.default_rng(index))
        apart = errors_of_change(register("visits"), planted)
        by_subject = errors_of_change(register("visits", "--from-names", "{subject}_*"), planted)
        print(
            f"changes of {displacement} mm: errors, plain and aligned, {apart.round(3)} without data.subject and",
            f"{by_subject.round(3)} with it, which is less by {(1 - by_subject / apart).round(2)}",
            flush=True,
        )


def altered_copies(image):
    """Return a hippocampus's labels and affine as they are and altered in several ways, by the name of each way."""
    labels = np.asarray(image.dataobj)
    voxels = np.argwhere(labels)
    start, stop = voxels.min(0), voxels.max(0) + 1
    copies = {
        "whole": (labels, image.affine),
        "whole-cropped": (labels[tuple(map(slice, start, stop))], image.affine),
        "whole-in-3mm-slices": (labels[:, 1::3], image.affine * [1, 3, 1, 1]),
        "whole-at-39%-of-its-volume": (labels, image.affine * [0.73, 0.73, 0.73, 1]),
    }
    along = np.arange(labels.shape[1])[:, None]
    for per_cent in 10, 20, 30:
        length = per_cent / 100 * (stop[1] - start[1])
        copies[f"head-cut-by-{per_cent}%"] = (labels * (along < stop[1] - length), image.affine)
        copies[f"tail-cut-by-{per_cent}%"] = (labels * (along >= start[1] + length), image.affine)
    return copies


def cuts():
    """Count the new scans that are taken as partial, under a template of other hippocampi."""
    files = hippocampi()
    register(*files[:FIRST_FRESH_HIPPOCAMPUS]).save("template.h5")
    folder = emptied("new")
    for number, file in enumerate(files[-20:]):
        for way, (labels, affine) in altered_copies(nibabel.load(file)).items():
            save_labels(folder / f"{way}_{number}", labels, affine)

    result = register(folder, "--template", "template.h5")
    verdicts = defaultdict(list)
    for name, is_partial in zip(result["data/names"], result["registration/partial"], strict=True):
        verdicts[name.partition("_")[0]].append(is_partial)
    for way, flags in verdicts.items():
        print(f"{way}: {sum(flags)} of {len(flags)} taken as partial")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (hearts, subcortical, visits, cuts)}
    names = chosen_names(__doc__, parts)
    data_folder()
    with tempfile.TemporaryDirectory() as scratch:
        os.chdir(scratch)
        for name in names:
            parts[name]()
