"""Judge the recipe on real shapes that it has not seen, beside linear baselines: give it their tables.

It drives the command that $SLDDMM names, else the one on the PATH, as a black box. `docs/methods/validation.md`
explains the columns, and `docs/methods/bibliography.md` says where the data come from.
"""

import argparse
import csv
import json
import os
import subprocess
import tempfile
import time
from itertools import combinations, product
from pathlib import Path

import h5py
import numpy as np
from scipy.linalg import null_space, solve_triangular
from scipy.optimize import minimize
from scipy.spatial.distance import cdist
from scipy.special import gammaln
from scipy.stats import chi2

MOST_TRAINING = 65
MOST_TEST = 60
SIMULATED = 40_000
RESOLUTION = 0.1  # Of the spread
HIDDEN = 0.15  # Of the landmarks


def read(path):
    """Shapes (n, N, d), and the subject of each. Only the first of a subject's replicates is kept."""
    rows = list(csv.reader(path.open()))[1:]
    names = list(dict.fromkeys(row[0] for row in rows))
    shapes = np.array([row[2:] for row in rows], float).reshape(len(names), -1, len(rows[0]) - 2)
    meta = path.with_suffix(".meta.csv")
    facts = {row["shape"]: row for row in csv.DictReader(meta.open())} if meta.exists() else {}
    subjects = np.array([facts.get(name, {}).get("subject", name) for name in names])
    if any("replicate" in row for row in facts.values()):
        first = np.sort(np.unique(subjects, return_index=True)[1])
        return shapes[first], subjects[first]
    return shapes, subjects


def write(path, shapes):
    lines = [
        f"s{s},{i + 1}," + ",".join("NA" if np.isnan(x) else repr(x) for x in point)
        for s, shape in enumerate(shapes.tolist())
        for i, point in enumerate(shape)
    ]
    path.write_text("\n".join(["shape,landmark," + ",".join("xyz"[: shapes.shape[2]]), *lines, ""]))


def superimpose(shape, target, on=slice(None)):
    """Move, turn and scale `shape` so that its landmarks `on` lie over the target's, at the same size."""
    a = shape[on] - shape[on].mean(0)
    b = target[on] - target[on].mean(0)
    U, _, Vt = np.linalg.svd(a.T @ b)
    U[:, -1] *= np.sign(np.linalg.det(U @ Vt))
    return (shape - shape[on].mean(0)) @ U @ Vt * np.linalg.norm(b) / np.linalg.norm(a) + target[on].mean(0)


def aligned(shapes, target):
    return np.array([superimpose(shape, target) for shape in shapes])


def mean_shape(shapes):
    mean = shapes[0]
    for _ in range(10):
        mean = aligned(shapes, mean).mean(0)
    return mean - mean.mean(0)


def pose_directions(mean):
    """(Nd, k): how translation, rotation and scaling move the mean shape."""
    N, d = mean.shape
    eye = np.eye(d)
    turns = [mean @ (np.outer(eye[a], eye[b]) - np.outer(eye[b], eye[a])) for a, b in combinations(range(d), 2)]
    return np.array([*(np.tile(axis, (N, 1)) for axis in eye), *turns, mean]).reshape(-1, N * d).T


def split(path, seed):
    """Training and test shapes of different subjects, blurred to a common resolution, and what to hide."""
    shapes, subjects = read(path)
    rng = np.random.default_rng(seed)
    shapes = aligned(shapes, mean_shape(shapes))
    shapes = shapes / np.sqrt(shapes.var(0).mean())
    shapes = shapes + RESOLUTION * rng.standard_normal(shapes.shape)
    order = rng.permutation(np.unique(subjects))
    training = np.isin(subjects, order[: min(2 * len(order) // 3, MOST_TRAINING)])
    train = rng.permutation(shapes[training])[: 2 * MOST_TRAINING]
    test = rng.permutation(shapes[~training])[:MOST_TEST]
    N = shapes.shape[1]
    nearness = cdist(shapes.mean(0), shapes.mean(0)).argsort(1).argsort(1)
    return train, test, nearness[rng.integers(N, size=len(test))] < max(round(HIDDEN * N), 1)


def distances(X, C):
    L = np.linalg.cholesky(C)
    return (solve_triangular(L, X.T, lower=True) ** 2).sum(0), 2 * np.log(np.diag(L)).sum()


def density(squared, log_det, p, tail=(15.0, 0.0)):
    """Student's log density, with the logarithms of its degrees of freedom and of a factor on C. Default: Gaussian."""
    nu, factor = np.exp(tail)
    constant = gammaln((nu + p) / 2) - gammaln(nu / 2) - p / 2 * np.log(nu * factor * np.pi) - log_det / 2
    return constant - (nu + p) / 2 * np.log1p(squared / (nu * factor))


def best_tail(squared, p):
    return minimize(lambda tail: -density(squared, 0, p, tail).mean(), [3, 0], bounds=[(1, 9), (-2, 3)]).x


def cross_validated(X, make, grid):
    """The covariance at the best point of the grid, and its out-of-fold squared distances."""
    folds = [np.arange(len(X)) % 5 == k for k in range(5)]

    def left_out(setting):
        return [distances(X[f] - X[~f].mean(0), make(X[~f] - X[~f].mean(0), setting)) for f in folds]

    best = max(grid, key=lambda setting: sum(density(*part, X.shape[1]).sum() for part in left_out(setting)))
    return make(X, best), np.concatenate([squared for squared, _ in left_out(best)])


def ppca(X, rank):
    values, vectors = np.linalg.eigh(X.T @ X / len(X))
    rest = len(values) - rank
    values[:rest] = values[:rest].mean()
    return vectors * values @ vectors.T


def baselines(X, mean, basis):
    """PPCA, and the blend of the sample covariance with a Gaussian kernel and white noise."""
    p = X.shape[1]
    size = np.sqrt(mean.var(0).sum())
    gaps = cdist(mean, mean, "sqeuclidean") / size**2
    kernels = [
        basis.T @ np.kron(np.exp(-gaps / (2 * r * r)), np.eye(mean.shape[1])) @ basis for r in 2.0 ** -np.arange(5)
    ]

    def blend(X, setting):
        share, kernel, white = setting
        S = X.T @ X / len(X)
        return (1 - share) * S + share * np.trace(S) * ((1 - white) * kernel / np.trace(kernel) + white * np.eye(p) / p)

    grid = list(product((0.03, 0.1, 0.25, 0.5, 0.8), kernels, (0.02, 0.1, 0.4, 1)))
    return cross_validated(X, ppca, range(min(40, p - 1, len(X) // 2)))[0], *cross_validated(X, blend, grid)


def fill_linear(shape, hide, mean, covariance):
    """The conditional mean under a Gaussian (Nd, Nd) whose pose is free, in the shape's own frame."""
    seen = np.repeat(~hide, mean.shape[1])
    pose = np.linalg.qr(pose_directions(mean))[0]
    C = covariance + 100 * np.trace(covariance) * pose @ pose.T
    gap = (superimpose(shape, mean, ~hide) - mean).ravel()
    gap[~seen] = C[np.ix_(~seen, seen)] @ np.linalg.solve(C[np.ix_(seen, seen)], gap[seen])
    return mean + gap.reshape(mean.shape)


def fill_error(filled, test, hidden):
    gaps = [(superimpose(f, shape, ~hide) - shape)[hide] for f, shape, hide in zip(filled, test, hidden, strict=True)]
    return np.sqrt(np.mean(np.square(gaps)))


def slddmm(folder, *arguments):
    done = subprocess.run([os.environ.get("SLDDMM", "slddmm"), *arguments], cwd=folder, capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(f"{arguments[0]} exited {done.returncode}: {done.stderr[-300:]}")


def run_product(train, test, hidden, settings, fit):
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for stem, shapes in {"train": train, "test": test, "gaps": np.where(hidden[..., None], np.nan, test)}.items():
            write(folder / f"{stem}.csv", shapes)
        slddmm(folder, "init", "train.csv", "-o", "c.yaml")
        config = ["c.yaml", "--set", "data.align=similarity"]
        start = time.perf_counter()
        slddmm(folder, fit, *config, *(word for x in settings for word in ("--set", x)), "-o", "fit.h5")
        found = {"seconds": time.perf_counter() - start}
        config += ["--set", "model={from: fit.h5}"]
        slddmm(folder, "simulate", *config, "--set", f"simulate={{samples: {SIMULATED}, steps: 20}}", "-o", "new.h5")
        for stem in "test", "gaps":
            few = "bridge={bridges: 64, max_bridges: 256, paths: 0}"
            slddmm(folder, "bridge", *config, "--set", f"data.path={stem}.csv", "--set", few, "-o", f"{stem}.h5")
        for stem, paths in {
            "new": ["shapes"],
            "test": ["atypicality/percentile"],
            "gaps": ["conditional_mean", "conditional_covariance"],
        }.items():
            with h5py.File(folder / f"{stem}.h5") as file:
                found |= {path: file[path][()] for path in paths}
        with h5py.File(folder / "fit.h5") as file:
            return found | {"converged": bool(file.attrs["converged"])}


def judge(path, seed=0, settings=(), fit="fit-em"):
    train, test, hidden = split(path, seed)
    mean = mean_shape(train)
    basis = null_space(pose_directions(mean).T)
    (N, d) = mean.shape
    found = run_product(train, test, hidden, settings, fit)
    X, Y, drawn = ((aligned(s, mean) - mean).reshape(len(s), -1) @ basis for s in (train, test, found["shapes"]))
    p = X.shape[1]
    centre = drawn.mean(0)
    model = np.cov(drawn.T)
    low_rank, blend, left_out = baselines(X - X.mean(0), mean, basis)
    best = density(*distances(Y - X.mean(0), blend), p, best_tail(left_out, p))
    ours = density(*distances(Y - centre, model), p, best_tail(distances(drawn - centre, model)[0], p))

    def block_error(C):
        got, want = (np.einsum("iaib->iab", (basis @ M @ basis.T).reshape(N, d, N, d)) for M in (C, np.cov(Y.T)))
        return np.median(np.linalg.norm(got - want, axis=(1, 2)) / np.linalg.norm(want, axis=(1, 2)))

    filled = found["conditional_mean"]
    linear = [fill_linear(shape, hide, mean, basis @ blend @ basis.T) for shape, hide in zip(test, hidden, strict=True)]
    miss = np.array([superimpose(s, f, ~h) - f for f, s, h in zip(filled, test, hidden, strict=True)])[hidden]
    reach = np.einsum("ia,iab,ib->i", miss, np.linalg.inv(found["conditional_covariance"][hidden]), miss)
    row = {
        "gain": np.mean(ours - best),
        "se": np.std(ours - best, ddof=1) / np.sqrt(len(Y)),
        "ppca": np.mean(density(*distances(Y - X.mean(0), low_rank), p) - best),
        "variance": np.trace(model) / X.var(0, ddof=1).sum(),
        "blocks": block_error(model) / block_error(blend),
        "fill": fill_error(filled, test, hidden) / fill_error(linear, test, hidden),
        "cover": np.mean(reach < chi2.ppf(0.95, d)),
        "flagged": np.mean(found["atypicality/percentile"] > 95),
        "seconds": found["seconds"],
        "converged": found["converged"],
    }
    return {"test": len(Y), "coords": p} | {key: float(value) for key, value in row.items()}


def report(paths, **options):
    rows = {}
    for path in paths:
        rows[path.stem] = row = judge(path, **options)
        if len(rows) == 1:
            print(" " * 16, *(f"{key:>9}" for key in row))
        print(f"{path.stem:16}", *(f"{value:9.2f}" for value in row.values()), flush=True)
    print(f"{'median':16}", *(f"{np.median([row[key] for row in rows.values()]):9.2f}" for key in row))
    counts = [row["test"] for row in rows.values()]
    for key in "cover", "flagged":
        print(f"{key}, over all shapes: {np.average([row[key] for row in rows.values()], weights=counts):.3f}")
    return rows


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("tables", nargs="+", type=Path)
    parser.add_argument("--fit", default="fit-em")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--set", action="append", default=[])
    parser.add_argument("--json", type=Path)
    given = parser.parse_args()
    tables = [x for x in given.tables if len(x.suffixes) == 1]  # Not NAME.meta.csv and its like
    result = report(tables, seed=given.seed, settings=given.set, fit=given.fit)
    if given.json:
        given.json.write_text(json.dumps(result, indent=1))
