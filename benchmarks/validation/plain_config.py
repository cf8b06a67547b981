"""Are a plain config's percentiles and regions right for real shapes that it has not seen? It needs SLDDMM_DATA.

The config is `data: {path: ..., align: rigid}`. Arguments choose among `fit-linear` and `fit-em`, and `--splits`
says how often each set is split at random. The splits of a set share its shapes, so they are not independent.
"""

import argparse
import sys
from typing import NamedTuple

import numpy as np
from scipy.linalg import orthogonal_procrustes
from scipy.stats import chi2

from benchmarks.helpers.real_data import data_folder
from benchmarks.validation.judge import HIDDEN, MOST_TEST, MOST_TRAINING, read
from lddmm_cli import api

SETS = "brains", "callosum", "cephalograms", "apes", "nose"
FITS = {"fit-linear": api.fit_linear, "fit-em": api.fit_em}
SPLITS = 20
TAIL_TARGET = 0.02, 0.10
REGION_TARGET = 0.90, 0.98


class Shares(NamedTuple):
    below: float  # Of the unseen shapes, below percentile 5
    above: float  # Above percentile 95
    held: float  # Of the hidden landmarks, within their 95% regions

    def on_target(self):
        targets = TAIL_TARGET, TAIL_TARGET, REGION_TARGET
        return all(low <= share <= high for share, (low, high) in zip(self, targets, strict=True))


def moved_like(shape, target, seen):
    """Shift and turn a whole shape so that its `seen` landmarks lie on those of the target."""
    centre = shape[seen].mean(0)
    target_centre = target[seen].mean(0)
    turn, _ = orthogonal_procrustes(shape[seen] - centre, target[seen] - target_centre)
    return (shape - centre) @ turn + target_centre


def share_in_regions(fit, shapes, rng):
    """Hide some landmarks of each shape, and return the share that lie within their predicted 95% regions."""
    count, landmarks, dimension = shapes.shape
    hidden = rng.random((count, landmarks)).argsort(1) < max(round(HIDDEN * landmarks), 1)
    result = api.bridge(fit, np.where(hidden[..., None], np.nan, shapes))
    aligned = result["data/shapes"]
    truth = np.array([moved_like(*each) for each in zip(shapes, aligned, ~hidden, strict=True)])
    misses = (truth - result["conditional_mean"])[hidden]
    precisions = np.linalg.inv(result["conditional_covariance"][hidden])
    squared = np.einsum("ia,iab,ib->i", misses, precisions, misses)
    return np.mean(squared < chi2.ppf(0.95, dimension))


def judge_split(command, shapes, seed):
    """Fit two thirds of the shapes, or at most MOST_TRAINING, and judge the fit on others."""
    rng = np.random.default_rng(seed)
    shuffled = rng.permutation(shapes)
    fitted = min(2 * len(shapes) // 3, MOST_TRAINING)
    unseen = shuffled[fitted:][:MOST_TEST]
    fit = FITS[command](shuffled[:fitted], {"data": {"align": "rigid"}})
    percentiles = api.bridge(fit, unseen)["atypicality/percentile"]
    return Shares(np.mean(percentiles < 5), np.mean(percentiles > 95), share_in_regions(fit, unseen, rng))


def print_table(command, folder, splits):
    """Print a row for each set, and return whether all are on target."""
    print(f"{command}, {splits} splits. Targets: 2 to 10% in each tail, and 90 to 98% in the regions")
    print(f"{'set':14}{'below 5':>10}{'above 95':>10}{'in regions':>12}")
    verdicts = []
    for name in SETS:
        shapes, _ = read(folder / f"{name}.csv")
        found = Shares(*np.mean([judge_split(command, shapes, seed) for seed in range(splits)], axis=0))
        verdicts.append(found.on_target())
        remark = "" if found.on_target() else "  MISSED"
        print(f"{name:14}{found.below:10.1%}{found.above:10.1%}{found.held:12.1%}{remark}", flush=True)
    return all(verdicts)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("commands", nargs="*", metavar="|".join(FITS), help="default: both")
    parser.add_argument("--splits", type=int, default=SPLITS, help=f"default: {SPLITS}")
    arguments = parser.parse_args()
    if unknown := set(arguments.commands) - set(FITS):
        parser.error(f"{unknown.pop()} is neither fit-linear nor fit-em")
    folder = data_folder() / "sets"
    verdicts = [print_table(x, folder, arguments.splits) for x in arguments.commands or FITS]
    if not all(verdicts):
        sys.exit("a target was missed")


if __name__ == "__main__":
    main()
