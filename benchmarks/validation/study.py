"""The tests and effects on the real sets that SLDDMM_DATA holds: false finds, power, and the intervals' cover.

Arguments choose among the parts: `level`, `subjects`, `broken`, `power`, `cover`, `new` and `seconds`.
"""

import csv
import subprocess
import sys
import tempfile
import time
from dataclasses import replace

import numpy as np
from scipy.optimize import brentq
from threadpoolctl import threadpool_limits

from benchmarks.helpers.real_data import DATA, data_folder
from benchmarks.helpers.script import chosen_names
from lddmm_cli import api
from lddmm_cli.api.arguments import configure
from lddmm_cli.core.model import radius
from lddmm_cli.inference.robust_errors import regression_errors
from lddmm_cli.jobs.blind_model import fit_blind_model
from lddmm_cli.jobs.job import Run
from lddmm_cli.runtime.workers import keep_freed_memory
from lddmm_cli.shapes.alignment.procrustes import Alignment
from lddmm_cli.stats.descriptive import spread
from lddmm_cli.stats.design import Design, encode_groups
from lddmm_cli.stats.hypotheses import Hypotheses
from lddmm_cli.stats.permutation import PermutationTest
from lddmm_cli.stats.regression import group_means
from lddmm_cli.stats.sample import Sample
from lddmm_cli.workflows.anova import term_p_values
from lddmm_cli.workflows.tasks import open_job

SETS = DATA / "sets"
LAYERS = [{"oriented": True, "hosts": "auto"}, {"oriented": True, "hosts": "auto"}, {"oriented": True, "scale": 0}]
RECIPE = {"noise": LAYERS, "pose": "integrated", "modes": "auto", "tails": "auto", "calibrate": True}
TERMS = {
    "apes": "species*sex",
    "brains": "sex + age + handed",
    "callosum": "sex + age + group",
    "cephalograms": "rater",
    "hands": "factor(pose)",
    "lizards": "size + replicate",
    "mouse_vertebrae": "log_size*group",
    "nose": "population*sex",
    "plethodon": "species*site",
    "pupfish": "sex*population",
    "rats": "log(age)",
    "schizophrenia": "group",
}


def load(name, rows=slice(None)):
    """Aligned shapes, and their covariates."""
    shapes = api.read_landmarks(SETS / f"{name}.csv").shapes
    table = list(csv.DictReader((SETS / f"{name}.meta.csv").read_text().splitlines()))
    shapes = shapes[rows]
    table = {key: np.array([row[key] for row in table])[rows] for key in table[0]}
    return Alignment.fit(shapes, "similarity").transform(shapes), table


def config_for(table, effects):
    subject = {"subject": "subject"} if "subject" in table else {}
    return {"data": {"align": "similarity", **subject}, "model": RECIPE | {"effects": effects}}


def p_values(shapes, table, terms, place, seed, model=None):
    """Test one term as `test` does. Returns its four p values, and the model, which a caller may give again."""
    tests = Hypotheses(Design(terms, table), encode_groups(table.get("subject", table["shape"])), "I")
    if model is None:
        config, given = configure(shapes, config_for(table, list(terms)), covariates=table)
        with open_job("test", config, Run(), given) as job:
            model = fit_blind_model(job, "")
    permutations = PermutationTest(199, seed)
    row = term_p_values(tests, place, shapes.reshape(len(shapes), -1), shapes, model, permutations)
    return [
        row["p"],
        row["p_model"],
        row["p_combined"],
        permutations.p_value_by_landmark(tests.for_term(place), shapes).min(),
    ], model


def rates(found):
    shares = np.mean(np.array(found) <= 0.05001, axis=0)
    return "p {:.1%}, p_model {:.1%}, p_combined {:.1%}, any landmark {:.1%}".format(*shares)


def rejections(name, terms, make_label, rows=slice(None), trials=1000):
    """How often the term with `label` is found. The model that is blind to it is the same for every shuffle."""
    (shapes, table) = load(name, rows)
    rng = np.random.default_rng(0)
    subjects = encode_groups(table.get("subject", table["shape"]))
    place = max(i for i, x in enumerate(terms) if "label" in x)
    found = []
    model = None
    for trial in range(trials):
        table["label"] = make_label(table, subjects, rng).astype(str)
        p, model = p_values(shapes, table, terms, place, trial, model)
        found.append(p)
    return rates(found)


def broken(trials=1000):
    """True nulls that break the classical test. Each set's model is fitted to the first draw alone, to save time."""
    rng = np.random.default_rng(0)
    for name, rows in {"callosum": ..., "cephalograms": slice(0, None, 2), "apes": ...}.items():
        whole = load(name, rows)[0]
        for few, factor in (10, 1.5), (10, 1 / 1.5), (5, 1.5):
            found = []
            model = None
            small = np.arange(few + 50) < few
            table = {"shape": np.arange(len(small)), "label": small.astype(str)}
            for trial in range(trials):
                gaps = rng.choice(whole, len(small), replace=False) - whole.mean(0)
                shapes = whole.mean(0) + gaps * np.where(small, factor, 1)[:, None, None]
                p, model = p_values(shapes, table, ("label",), 0, trial, model)
                found.append(p)
            print(f"{name}, {few} who vary {factor:.2f} times as much as 50: {rates(found)}")
    (whole, table) = load("rats")
    found = []
    model = None
    subjects = encode_groups(table["subject"])
    gaps = whole - group_means(whole, encode_groups(table["age"]))[encode_groups(table["age"])]
    for trial in range(trials):
        shapes = whole.mean(0) + gaps * rng.choice([-1, 1], 18)[subjects, None, None]
        p, model = p_values(shapes, table, ("log(age)",), 0, trial, model)
        found.append(p)
    print(f"rats, less their mean curve, and each reflected about it at random: {rates(found)}")


def by_subject(table, subjects, rng):
    return rng.permutation(np.arange(subjects.max() + 1) % 2)[subjects]


def within_subject(table, subjects, rng):
    ranks = (subjects + rng.random(len(subjects))).argsort().argsort()
    return (ranks + rng.integers(2, size=subjects.max() + 1)[subjects]) % 2


def like_a_size(table, subjects, rng):
    """A number that differs between subjects, and a little within them."""
    return rng.standard_normal(subjects.max() + 1)[subjects] + 0.3 * rng.standard_normal(len(subjects))


def going_with(column):
    """Three shapes in four have the label of their own group."""
    return lambda table, subjects, rng: (table[column] == table[column][0]) ^ (rng.random(len(subjects)) < 0.25)


def level():
    strong = {"apes": "species", "plethodon": "species", "pupfish": "sex", "mouse_vertebrae": "group"}
    for name, column in strong.items():
        print(f"{name}, alone: {rejections(name, ('label',), by_subject)}")
        print(f"{name}, before {column}: {rejections(name, ('label', column), by_subject)}")
        print(f"{name}, after {column}: {rejections(name, (column, 'label'), by_subject)}")
        print(f"{name}, after and correlated: {rejections(name, (column, 'label'), going_with(column))}")


def subjects():
    uneven = np.flatnonzero(np.arange(160) % 6 != 1)
    for name, column, rows in (
        ("lizards", "size", slice(None)),
        ("cephalograms", "rater", slice(160)),
        ("cephalograms", "rater", uneven),
        ("rats", "log(age)", slice(None)),
    ):
        name_shown = f"{name}{', a third digitised once' * (rows is uneven)}"
        print(f"{name_shown}, by subject: {rejections(name, ('label',), by_subject, rows)}")
        print(f"{name_shown}, by subject after {column}: {rejections(name, (column, 'label'), by_subject, rows)}")
        print(f"{name_shown}, within after {column}: {rejections(name, (column, 'label'), within_subject, rows)}")
        print(f"{name_shown}, a number after {column}: {rejections(name, (column, 'label'), like_a_size, rows)}")
    terms = "log(age)", "label", "label:log(age)"
    print(f"rats, label:log(age): {rejections('rats', terms, by_subject)}")


def planted(shapes, size, trial):
    """Forty shapes, half with a bump about one landmark. White noise keeps smoothed outlines from giving it away."""
    rng = np.random.default_rng(trial)
    mean = shapes.mean(0)
    near = np.exp(-np.sum((mean - rng.choice(mean)) ** 2, axis=1) / (2 * (0.2 * radius(mean)) ** 2))
    bump = np.outer(near, rng.standard_normal(mean.shape[1]))
    label = np.arange(40) % 2
    some = rng.choice(shapes, 40, replace=False) + 0.1 * spread(shapes) * rng.standard_normal((40, *mean.shape))
    return some + np.multiply.outer(label, size * spread(shapes) * bump / np.linalg.norm(bump)), label


def power(trials=200):
    for name, rows in {"brains": ..., "callosum": ..., "cephalograms": slice(0, None, 2), "pupfish": ...}.items():
        shapes = load(name, rows)[0]
        label = {"label": list("ab" * 20)}
        test = Hypotheses(Design(("label",), label), np.arange(40)).for_term(0)

        def surplus(size, shapes=shapes, test=test):
            """Of the classical test's power over 0.2, on other draws than those that are counted."""
            draws = (planted(shapes, size, trials + trial)[0] for trial in range(400))
            aligned = (Alignment.fit(x, "similarity").transform(x).reshape(40, -1) for x in draws)
            return np.mean([PermutationTest(199).p_value(test, y) <= 0.05 for y in aligned]) - 0.2

        size = brentq(surplus, 0, 12, xtol=0.05)
        config = config_for({}, ["label"])
        rows = [api.anova(planted(shapes, size, i)[0], config, covariates=label).terms[0] for i in range(trials)]
        powers = (
            f"{np.mean([row[key] <= 0.05 for row in rows]):.2f} for {key}" for key in ("p", "p_model", "p_combined")
        )
        print(f"{name}: power {', '.join(powers)}")


def cover(trials=400):
    """A group and a number that are drawn at random have no effect, which the intervals should hold."""
    for name in "apes", "brains", "lizards", "plethodon", "pupfish", "rats", "schizophrenia":
        (shapes, table) = load(name)
        rng = np.random.default_rng(0)
        held = []
        subjects = encode_groups(table.get("subject", table["shape"]))
        for _ in range(trials):
            x = np.column_stack([by_subject(table, subjects, rng), rng.standard_normal(subjects.max() + 1)[subjects]])
            sample = replace(Sample.from_shapes(shapes), x=x, subjects=subjects).with_fitted_effects()
            held.append(np.abs(sample.effects) < 1.96 * regression_errors(sample, subjects)[1:])
        print(f"{name}: the 95% intervals hold {np.mean(held):.1%}")


def new():
    """Shapes of a third of the subjects, under a fit to the others: with the effects and replicates, and without."""
    for name in "apes", "cephalograms", "lizards", "nose", "plethodon", "pupfish", "rats":
        shapes, table = load(name, slice(240))
        config = config_for(table, TERMS[name]) | {"fit_em": {"holdout": 1 / 3}}
        scores = {}
        plain = config | {"data": config["data"] | {"replicates": False}}
        fits = {"effects": config, "none": plain | {"model": RECIPE}}
        fits |= {"errors not used": plain} if name in ("cephalograms", "lizards") else {}
        fits = {kind: api.fit_linear(shapes, keys, covariates=table) for kind, keys in fits.items()}
        for kind, fit in fits.items():
            held = fit["data/held_out"]
            found = api.bridge(fit, shapes[held], covariates={key: cells[held] for key, cells in table.items()})
            scores[kind] = found["atypicality/percentile"]
        gains = {kind: api.compare(fits["effects"], fit) for kind, fit in list(fits.items())[1:]}
        gains = "; ".join(f"{x.difference:.1f} +- {x.standard_error:.1f} over {kind}" for kind, x in gains.items())
        blend = np.mean((fits["effects"]["log_likelihood"] - fits["effects"]["blend/log_likelihood"])[held])
        flagged = f"{np.sum(scores['effects'] > 95)} of {held.sum()} above percentile 95"
        print(f"{name}: gains {gains}; {blend:.1f} over the blend; {flagged}")
        assert all(fit.attrs["converged"] for fit in fits.values())


def seconds():
    for name, terms in TERMS.items():
        with tempfile.TemporaryDirectory() as folder:
            command = [sys.executable, "-m", "lddmm_cli"]
            config = f"{folder}/c.yaml"
            files = SETS / f"{name}.csv", "--covariates", SETS / f"{name}.meta.csv", "--set", "data.align=similarity"
            subprocess.run([*command, "init", *files, "-o", config], check=True, capture_output=True)
            start = time.perf_counter()
            subprocess.run(
                [*command, "test", config, "--set", f"model.effects={terms}"], check=True, capture_output=True
            )
            print(f"{name}, {terms}: {time.perf_counter() - start:.0f} s")


def main(description, parts):
    """Run the parts that the arguments name, or all."""
    named = {part.__name__: part for part in parts}
    names = chosen_names(description, named)
    data_folder()
    keep_freed_memory()
    threadpool_limits(1)
    sys.stdout.reconfigure(line_buffering=True)
    for name in names:
        named[name]()


if __name__ == "__main__":
    main(__doc__, [level, subjects, broken, power, cover, new, seconds])
