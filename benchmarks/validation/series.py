"""Forecasts and the comparison of courses: on simulated subjects, and on the rats that SLDDMM_DATA holds.

Arguments choose among the parts: `simulated`, `rats` and `effects`.
"""

import csv
import time
from collections import Counter
from dataclasses import replace

import numpy as np
from scipy.special import chdtri

from benchmarks.helpers.real_data import DATA, has_data
from benchmarks.helpers.script import chosen_names
from lddmm_cli import api
from lddmm_cli.core.model import Course, Layer, Model
from lddmm_cli.inference.bridges.scores import BridgeOptions
from lddmm_cli.inference.covariance.linalg import mahalanobis
from lddmm_cli.inference.longitudinal.bridging import score_series
from lddmm_cli.inference.longitudinal.mixed_model import Component, component_covariances
from lddmm_cli.inference.longitudinal.simulation import simulate_series
from lddmm_cli.inference.longitudinal.trend import Trend
from lddmm_cli.report.series import best_course, course_gain
from lddmm_cli.runtime.workers import keep_freed_memory
from lddmm_cli.shapes.alignment.procrustes import Alignment
from lddmm_cli.stats.sample import Sample

SETS = DATA / "sets"
KINDS = "wander", "slope", "none"
LAYERS = [{"oriented": True, "hosts": "auto"}, {"oriented": True, "hosts": "auto"}, {"oriented": True, "scale": 0}]
RECIPE = {"noise": LAYERS, "modes": "auto", "tails": "auto", "calibrate": True}


def config(align, log=False):
    return {"data": {"align": align, "subject": "subject", "time": {"column": "age", "log": log}}, "model": RECIPE}


def truth(kind, rng, N=10):
    """Subjects differ by 5% of their size, change by 3% in their own way, and are seen to 1%."""
    turn = 2 * np.pi * np.arange(N) / N
    template = np.column_stack([1.3 * np.cos(turn), np.sin(turn)])
    (momentum, bend) = rng.normal(0, 0.1, (2, N, 2))
    baseline, wander = (size * rng.uniform(0.5, 1.5, (N, 2)) * np.sqrt(10 / N) for size in (0.035, 0.025))
    layers = Layer(baseline, 0.9), Layer(wander, 0.5, in_time=True)
    model = Model(template, momentum, layers, 0.01, kernel_scale=0.6, course=Course(np.array([0.4])), bends=bend[None])
    if kind == "wander":
        return model
    slopes = (
        component_covariances(model, Trend(model, np.zeros(0))).covariances[Component.WANDER]
        if kind == "slope"
        else None
    )
    layers = layers[0], replace(layers[1], amplitudes=0 * wander)
    return replace(model, layers=layers, course=replace(model.course, slopes=slopes))


def drawn(model, count, rng, visits=4):
    """Irregular visits; the same shapes, each in a pose of its own; and their covariates."""
    times = np.sort(rng.uniform(0, 1, (count, visits)), axis=1).ravel()
    plan = Sample.from_shapes(np.zeros((len(times), *model.template.shape)))
    plan = replace(plan, subjects=np.arange(count).repeat(visits), times=times)
    sample = replace(plan, shapes=simulate_series(model, plan, 40, seed=int(rng.integers(2**31)))[0])
    points = sample.shapes @ [1, 1j] * np.exp(1j * rng.uniform(-1, 1, (len(times), 1))) + rng.normal(
        size=(len(times), 1)
    )
    return sample, np.stack([points.real, points.imag], -1), {"subject": plan.subjects, "age": 10 * times}


def judged(mean, covariance, shapes, method):
    """The mean squared miss, once each shape is aligned to its forecast, and the share within 95% regions."""
    misses = np.array([Alignment(method, x).transform(y[None])[0] - x for x, y in zip(mean, shapes, strict=True)])
    return np.mean(misses**2), np.mean(mahalanobis(misses, covariance) ** 2 < chdtri(2, 0.05))


def courses_of(fit):
    return {name: fit[f"courses/{name}"] for name in (*KINDS, "both")}


def simulated(kinds=KINDS, sets=10):
    print("kind     error over the truth's   cover of 95% regions   flagged   converged   verdicts")
    for kind in kinds:
        rows = []
        verdicts = Counter()
        for seed in range(sets):
            model = truth(kind, rng := np.random.default_rng([KINDS.index(kind), seed]))
            _, shapes, table = drawn(model, 60, rng)
            fit = api.fit_linear(shapes, config("rigid"), covariates=table)
            verdicts[best_course(courses_of(fit))[0]] += 1
            new, shapes, table = drawn(model, 200, rng)
            last = np.arange(800) % 4 == 3
            hidden = np.where(last[:, None, None], np.nan, 0)
            found = api.bridge(fit, shapes + hidden, {"bridge": {"paths": 0}}, covariates=table)
            ours = judged(*(found[f"conditional_{x}"][last] for x in ("mean", "covariance")), new.shapes[last], "rigid")
            # The true model is told each visit's pose too.
            best = score_series(model, replace(new, shapes=new.shapes + hidden), BridgeOptions(paths=0))
            least = judged(best.conditional_mean[last], best.conditional_covariance[last], new.shapes[last], "rigid")
            flagged = np.mean(found["atypicality/percentile"][~last] > 95)
            rows.append([np.sqrt(ours[0] / least[0]), ours[1], flagged, fit.attrs["converged"]])
        low = np.min(rows, axis=0)
        mean = np.mean(rows, axis=0)
        high = np.max(rows, axis=0)
        ranges = [f"{mean[i]:.3f} ({low[i]:.3f} to {high[i]:.3f})" for i in range(2)]
        print(f"{kind:8}", *ranges, f"{mean[2]:.3f}", f"{mean[3]:.0%}", dict(verdicts), sep="   ", flush=True)


def load_rats():
    rows = list(csv.DictReader((SETS / "rats.meta.csv").read_text().splitlines()))
    subject = np.array([row["subject"] for row in rows])
    age = np.array([float(row["age"]) for row in rows])
    return api.read_landmarks(SETS / "rats.csv").shapes, subject, age


def rats():
    shapes, subject, age = load_rats()
    for align in "similarity", "rigid":
        start = time.perf_counter()
        fit = api.fit_linear(shapes, config(align, True), covariates={"subject": subject, "age": age})
        print(f"{align}: {time.perf_counter() - start:.0f} s, {best_course(courses_of(fit))}, warnings {fit.warnings}")
        for pair in ("wander", "none"), ("slope", "none"), ("wander", "slope"), ("both", "slope"), ("both", "wander"):
            print("  {} over {}:".format(*pair), course_gain(courses_of(fit), *pair))
        found = np.array([_without(shapes, subject, age, subject == x, align) for x in np.unique(subject)])
        ours, curve, offset, cover, gaps, flagged = found.T
        draws = np.random.default_rng(0).integers(len(found), size=(2000, len(found)))
        doubt = np.sqrt(ours[draws].sum(1) / curve[draws].sum(1)).std()
        print(f"  error over the mean curve's: {np.sqrt(ours.sum() / curve.sum()):.3f} +- {doubt:.3f}")
        print(f"  that of the curve plus the animal's mean offset, halved: {np.sqrt(offset.sum() / curve.sum()):.3f}")
        print(
            f"  cover: forecasts {cover.mean():.3f}, gaps {gaps.mean():.3f}; flagged {flagged.mean():.3f}", flush=True
        )


def _without(shapes, subject, age, own, align):
    """One animal's last two visits are forecast by a fit to the others. Then each landmark is hidden in turn."""
    fit = api.fit_linear(shapes[~own], config(align, True), covariates={"subject": subject[~own], "age": age[~own]})
    table = {"subject": subject[own], "age": age[own]}
    late = age[own] > 60
    found = api.bridge(fit, np.where(late[:, None, None], np.nan, shapes[own]), covariates=table)
    ours, cover = judged(
        found["conditional_mean"][late], found["conditional_covariance"][late], shapes[own][late], align
    )
    curve = np.array([fit["data/shapes"][age[~own] == x].mean(0) for x in age[own]])
    offset = np.mean((found["data/shapes"] - curve)[~late], axis=0) / 2
    rivals = [judged(curve[late] + x, np.eye(2), shapes[own][late], align)[0] for x in (0, offset)]

    hidden = np.concatenate([np.roll(np.eye(8, dtype=bool), k, axis=0) for k in range(8)])
    whole = np.tile(shapes[own], (8, 1, 1))
    copies = {"subject": np.arange(64) // 8, "age": np.tile(age[own], 8)}
    filled = api.bridge(fit, np.where(hidden[..., None], np.nan, whole), covariates=copies)
    true = np.array([Alignment(align, x).find_motion(y)(y) for x, y in zip(filled["data/shapes"], whole, strict=True)])
    gaps = mahalanobis((true - filled["conditional_mean"])[hidden], filled["conditional_covariance"][hidden]) ** 2
    percentiles = api.bridge(fit, shapes[own], covariates=table)["atypicality/percentile"]
    return ours, *rivals, cover, np.mean(gaps < chdtri(2, 0.05)), np.mean(percentiles > 95)


def effects(trials=100):
    """Half of the rats' visits, with a label that means nothing."""
    (shapes, subject, age) = load_rats()
    found = []
    keys = config("similarity", True) | {"model": RECIPE | {"effects": ["label*age"]}, "test": {"permutations": 199}}
    for rng in map(np.random.default_rng, range(trials)):
        kept = rng.random(len(age)) < 0.5
        label = rng.permutation(list("ab" * 9)).repeat(8)
        table = {"subject": subject[kept], "age": age[kept], "label": label[kept]}
        fit = api.fit_linear(shapes[kept], keys, covariates=table)
        inside = np.abs(fit["model/effects"] / fit["standard_error/effects"]) < 1.96
        found.append([inside.mean((1, 2)), fit["effects/landmark_p"].min(1) <= 0.05])
    print(
        "on the shape and on the trend: 95% intervals hold zero {}; any false find {}".format(*np.mean(found, axis=0))
    )


if __name__ == "__main__":
    keep_freed_memory()
    parts = {"simulated": simulated, "rats": rats, "effects": effects}
    for name in chosen_names(__doc__, parts):
        if name == "simulated" or has_data(name):
            parts[name]()
