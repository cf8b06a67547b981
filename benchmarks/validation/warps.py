"""Warps beside thin-plate splines, on the real sets in $SLDDMM_DATA/sets. Arguments choose among those."""

import numpy as np
import yaml
from scipy.interpolate import RBFInterpolator
from scipy.spatial import Delaunay

from benchmarks.helpers.cases import ROOT
from benchmarks.helpers.real_data import data_folder
from benchmarks.helpers.script import chosen_names
from lddmm_cli import api
from lddmm_cli.inference.warps.deformation import grid_volumes
from lddmm_cli.runtime.workers import keep_freed_memory
from lddmm_cli.warping.request import RequestedWarps, WarpRequest

MOST_SHAPES = 120
FEW_LANDMARKS = 30


def fitted(shapes, holdout):
    config = yaml.safe_load((ROOT / "sample_data/fit.yaml").read_text())
    return api.fit_linear(shapes, config | {"data": {"align": "rigid"}, "fit_em": {"holdout": holdout}})


def spline(start, goal):
    return RBFInterpolator(start, goal, kernel="thin_plate_spline" if start.shape[1] == 2 else "linear", degree=1)


def left_out(shapes, out):
    """Squared misses at the landmarks `out`, in shapes that the fit did not see; and standard scores of volumes.

    Each method finds their place in its template by warping the fitted shapes there.
    """
    fit = fitted(shapes[:, ~out], 0.25)
    seen = np.flatnonzero(~fit["data/held_out"])
    unseen = np.flatnonzero(fit["data/held_out"])
    mean = fit["data/shapes"][seen].mean(0)
    misses = []
    start = np.mean([spline(x[~out], mean)(x[out]) for x in shapes[seen]], axis=0)
    misses.append([spline(mean, x[~out])(start) - x[out] for x in shapes[unseen]])
    for exact in True, False:
        whole = np.mean([fit.warp(shapes[i], source=i + 1, template=True, exact=exact) for i in seen], axis=0)
        misses.append([fit.warp(whole[out], shape=i + 1, exact=exact) - shapes[i, out] for i in unseen])
    scores = np.concatenate([volume_scores(fit, whole, out, shapes[i], i) for i in unseen[:10]])
    return np.sum(np.square(misses), axis=-1).reshape(3, -1), scores


def volume_scores(fit, start, out, shape, row):
    """The true log volume of each simplex that has a landmark `out`, in the bridges' standard deviations.

    First for the smooth warp alone. Then with the other landmarks where they were seen, and with as much variation of
    its own at a left-out one as the bridge leaves to one of those.
    """
    cells = Delaunay(start).simplices
    rng = np.random.default_rng(row)
    edges = start[cells[:, 1:]] - start[cells[:, :1]]
    cells = cells[out[cells].any(1) & (np.linalg.cond(edges) < 5)]  # A sliver's volume is all error.
    with fit._open() as file:
        smooth = np.array(
            [
                x.deformation(start)
                for x in RequestedWarps(file, WarpRequest(shape=str(row + 1))).sample_bridge_warps(32)
            ]
        )
    whole = np.broadcast_to(shape, smooth.shape).copy()
    whole[:, out] = smooth[:, out] + rng.permuted((shape - smooth)[:, ~out], axis=1)[:, : out.sum()]
    true, *drawn = (
        np.linalg.slogdet(x[..., cells[:, 1:], :] - x[..., cells[:, :1], :])[1] for x in (shape, smooth, whole)
    )
    return np.transpose([(true - x.mean(0)) / x.std(0, ddof=1) for x in drawn])


def compare(name, shapes):
    N = shapes.shape[1]
    parts = [left_out(shapes, np.arange(N) % 10 == first) for first in ([1, 4, 7] if N <= FEW_LANDMARKS else [4])]
    theirs, exact, plain = np.sqrt(np.hstack([misses for misses, _ in parts]).mean(1))
    scores = np.concatenate([scores for _, scores in parts])
    within = "{} and {} of {}".format(*np.sum(np.abs(scores) < 2, axis=0), len(scores))
    print(f"| {name} | {plain / theirs:.2f} | {exact / theirs:.2f} | {within} |", flush=True)


def folds(shapes):
    """A fine grid about the template, warped to each shape."""
    fit = fitted(shapes, 0)
    template = fit.model.template
    low = template.min(0) - 0.1 * np.ptp(template)
    high = template.max(0) + 0.1 * np.ptp(template)
    grid = np.stack(np.meshgrid(*np.linspace(low, high, 400).T, indexing="ij"), axis=-1)
    cell = grid_volumes(grid)
    least = [(grid_volumes(spline(template, x)(grid.reshape(-1, 2)).reshape(grid.shape)) / cell).min() for x in shapes]
    print(f"the spline folds for {np.sum(np.array(least) <= 0)} of {len(shapes)} shapes")
    for exact in False, True:
        least = []
        errors = []
        for row, aligned in enumerate(fit["data/shapes"]):
            there = fit.warp(grid, shape=row + 1, exact=exact)
            back = fit.warp(there, shape=row + 1, exact=exact, inverse=True)
            least.append((grid_volumes(there) / cell).min())
            motion = np.sqrt(np.mean(np.sum((aligned - template) ** 2, axis=1)))
            errors.append(np.linalg.norm(back - grid, axis=-1).max() / motion)
        print(
            f"warp{' --exact' * exact} folds for {np.sum(np.array(least) <= 0)}; least area {min(least):.2g};",
            f"there and back, at worst {max(errors):.2%} of the landmarks' motion",
            flush=True,
        )


if __name__ == "__main__":
    names = chosen_names(__doc__)
    keep_freed_memory()
    tables = [x for x in sorted((data_folder() / "sets").glob("*.csv")) if "." not in x.stem]
    sets = {x.stem: api.read_landmarks(x).shapes[:MOST_SHAPES] for x in tables if x.stem in (names or [x.stem])}
    if "hands" in sets:
        folds(sets["hands"])
    print("| set | error over the spline's | with --exact | volumes within 2 sd: smooth, and whole |")
    for name, shapes in sets.items():
        compare(name, shapes)
