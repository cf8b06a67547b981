"""Do the 95% intervals of fits to disjoint subsets of real samples hold the mean of all the subsets' estimates?

It needs SLDDMM_DATA. Arguments choose among `fit_linear`, `fit_em` and `fit_moments`, and a number is another seed.
"""

import csv
import sys
from collections import defaultdict

import numpy as np

from benchmarks.helpers.real_data import data_folder, table_of
from benchmarks.helpers.script import chosen_names
from lddmm_cli import api
from lddmm_cli.shapes.alignment.procrustes import Alignment

SUBJECTS_EACH = {"callosum": 33, "cephalograms": 40, "bee_wings": 25}
MOST_SUBSETS = 10
LEAST_COVERAGE = 0.88
KINDS = "template", "scale", "amplitudes", "observation_sd", "effects"
PLAIN = {"data": {"align": "rigid"}}


def subsets(name, seed):
    """Yield shapes, all in one frame, with their subjects and a covariate that is drawn for each subject."""
    table = table_of(name)
    shapes = api.read_landmarks(table).shapes
    with table.with_suffix(".meta.csv").open() as file:
        rows = list(csv.DictReader(file))
    shapes = Alignment.fit(shapes, "similarity" if name == "bee_wings" else "rigid").transform(shapes)
    subjects = np.unique([row.get("subject", row["shape"]) for row in rows], return_inverse=True)[1]
    subjects = np.random.default_rng(seed).permutation(subjects.max() + 1)[subjects]
    for index in range(min((subjects.max() + 1) // SUBJECTS_EACH[name], MOST_SUBSETS)):
        chosen = subjects // SUBJECTS_EACH[name] == index
        yield (
            shapes[chosen],
            {"subject": [f"s{x}" for x in subjects[chosen]], "group": ["ab"[x % 2] for x in subjects[chosen]]},
        )


def estimates(command, config, name, seed):
    """Return each parameter's values and standard errors, with a row for each subset."""
    found = defaultdict(list)
    config = config | {
        "data": config["data"] | {"subject": "subject", "replicates": False},
        "fit_linear": {"pilot": False},
    }
    config["model"] = config.get("model", {}) | {"effects": ["group"]}
    for shapes, covariates in subsets(name, seed):
        fit = getattr(api, command)(shapes, config, covariates=covariates)
        paths = ["template", "effects", "observation_sd"]
        paths += [f"noise/{index}/{kind}" for index in range(3) for kind in ("scale", "amplitudes")]
        for path in paths:
            if f"standard_error/{path}" in fit:
                found[path].append([fit[f"model/{path}"], fit[f"standard_error/{path}"]])
    return {path: np.swapaxes(rows, 0, 1) for path, rows in found.items()}


def coverage(command, seed):
    """Print, for each kind of parameter, how many intervals held and were given. Tell whether enough held."""
    totals = defaultdict(lambda: np.zeros(3, int))
    configs = {"plain": PLAIN} if command == "fit_moments" else {"plain": PLAIN, "recipe": api.recipe(align="rigid")}
    for label, config in configs.items():
        for name in SUBJECTS_EACH:
            counts = defaultdict(lambda: np.zeros(3, int))
            for path, (values, errors) in estimates(command, config, name, seed).items():
                given = np.isfinite(errors)
                held = given & (np.abs(values - values.mean(0)) <= 1.96 * errors)
                for tally in counts, totals:
                    tally[path.split("/")[-1]] += [held.sum(), given.sum(), given.size]
            show(f"{command}, {label}, {name}", counts)
    show(f"{command}, all", totals)
    return all(held >= LEAST_COVERAGE * given for held, given, _ in totals.values())


def show(title, counts):
    cells = []
    for held, given, count in (counts[kind] for kind in KINDS):
        cells.append(f"{held / given:.0%} of {given} given, of {count}" if given else f"none given, of {count}")
    print(f"| {title} |", " | ".join(cells), "|", flush=True)


if __name__ == "__main__":
    names = chosen_names(__doc__)
    data_folder()
    seed = next((int(word) for word in names if word.isdigit()), 0)
    print("| fit |", " | ".join(KINDS), "|")
    commands = [word for word in names if not word.isdigit()] or ["fit_linear", "fit_em", "fit_moments"]
    if missed := [command for command in commands if not coverage(command, seed)]:
        sys.exit(f"too few intervals held for {', '.join(missed)}")
