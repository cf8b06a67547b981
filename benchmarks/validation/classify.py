"""`classify` beside linear discriminant analysis with a ridge that is tuned for accuracy. It needs SLDDMM_DATA.

Both learn from at most 80 shapes, and assign those of the other subjects, over three random splits.
"""

import csv

import numpy as np

from benchmarks.helpers.real_data import data_folder
from benchmarks.helpers.script import take_no_arguments
from lddmm_cli import api
from lddmm_cli.shapes.alignment.procrustes import Alignment
from lddmm_cli.stats.design import encode_groups

TASKS = """sets/apes:species sets/apes:sex sets/brains:sex sets/callosum:group sets/callosum:sex
sets/mouse_vertebrae:group sets/nose:population sets/plethodon:species sets/pupfish:population sets/schizophrenia:group
more/bee_wings:family more/drosophila_wings:species more/honeybee_wings:lineage more/larval_tails:treatment
more/mouse_molars:population more/otoliths:population"""
MOST_KNOWN = 80
RIDGES = np.logspace(-4, 1, 11)


def discriminant(y, groups, new, ridge):
    levels = np.unique(groups)
    means = np.array([y[groups == x].mean(0) for x in levels])
    within = np.cov((y - means[np.searchsorted(levels, groups)]).T)
    weights = np.linalg.solve(within + ridge * within.trace() / len(within) * np.eye(len(within)), means.T)
    priors = np.log([np.mean(groups == x) for x in levels])
    return levels[np.argmax(new @ weights - np.vecdot(means, weights.T) / 2 + priors, axis=1)]


def rival(known, groups, subjects, new):
    alignment = Alignment.fit(known, "similarity")
    fold = subjects % 10
    y, new = ((alignment.transform(x) - alignment.reference).reshape(len(x), -1) for x in (known, new))

    def right(ridge):
        folds = (fold == x for x in set(fold))
        return sum(np.sum(discriminant(y[~x], groups[~x], y[x], ridge) == groups[x]) for x in folds)

    return discriminant(y, groups, new, max(RIDGES[::-1], key=right))


def split(shapes, groups, subjects, seed):
    """Return whether each new shape was assigned rightly, by either; and how sure and how strange `classify` was."""
    subjects = np.random.default_rng(seed).permutation(subjects.max() + 1)[subjects]
    known = subjects < np.sort(subjects)[min(MOST_KNOWN, 2 * len(shapes) // 3)]
    enough = np.isin(groups, [x for x in set(groups) if len(set(subjects[known & (groups == x)])) >= 3])
    known, new = known & enough, ~known & enough
    config = {"data": {"align": "similarity", "subject": "subject"}}
    table = {"group": groups[known], "subject": subjects[known]}
    rows = api.classify(shapes[known], config, shapes[new], by="group", covariates=table).new
    theirs = rival(shapes[known], groups[known], subjects[known], shapes[new])
    ours = np.array([x["predicted"] for x in rows])
    sure = [x[x["predicted"]] >= 0.9 for x in rows]
    return np.array([ours == groups[new], theirs == groups[new], sure, [x["fits_no_group"] for x in rows]])


if __name__ == "__main__":
    take_no_arguments(__doc__)
    folder = data_folder()
    found = []
    for name, column in (task.split(":") for task in TASKS.split()):
        path = folder / name
        table = list(csv.DictReader(path.with_suffix(".meta.csv").read_text().splitlines()))
        groups = np.array([x[column] for x in table])
        subjects = encode_groups([x.get("subject", x["shape"]) for x in table])
        shapes = api.read_landmarks(path.with_suffix(".csv")).shapes
        found.append(np.hstack([split(shapes, groups, subjects, seed) for seed in range(3)]))
        ours, theirs, sure, _ = found[-1]
        right = f"{ours[sure].sum()} of {sure.sum()} right when sure"
        print(f"{path.name} by {column}: {ours.mean():.3f} beside {theirs.mean():.3f}; {right}", flush=True)
    ours, _, sure, strange = np.hstack(found)
    print("mean accuracy {:.3f} beside {:.3f}".format(*np.mean([x[:2].mean(1) for x in found], axis=0)))
    print(
        f"of {sure.sum()} given 90% or more, {ours[sure].mean():.1%} were right; {strange.mean():.1%} fitted no group"
    )
