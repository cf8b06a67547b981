"""Semilandmarks and symmetry on the real sets that SLDDMM_DATA holds.

Arguments choose among the parts: `spacing`, `finds`, `retraced`, `unseen`, `totals`, `tables`, `level` and `filling`.
"""

import time

import numpy as np
from scipy import stats
from scipy.interpolate import make_interp_spline
from scipy.spatial import KDTree

from benchmarks.helpers.real_data import DATA
from benchmarks.validation.study import load, main, p_values
from lddmm_cli import api
from lddmm_cli.core.model import radius
from lddmm_cli.inference.covariance.linalg import mahalanobis
from lddmm_cli.prepare.sources import load_shapes_to_show
from lddmm_cli.shapes.alignment.mirror import Mirror
from lddmm_cli.shapes.alignment.procrustes import Alignment, tangent_coordinates
from lddmm_cli.shapes.outlines import resample_polygon
from lddmm_cli.shapes.topology import Topology
from lddmm_cli.stats.design import encode_groups
from lddmm_cli.stats.regression import group_means

OUTLINES = "sets/callosum", "more/mouse_molars", "more/otoliths"
CRITERIA = "off", "procrustes", "bending", "model"
OFFSETS = {  # In spacings, by the angle round the outline
    "a wave": np.sin,
    "a one-sided wave": lambda angle: np.sin(angle / 2) ** 2,
    "a shift": lambda angle: 0.5 + 0 * angle,
}


def outlines(name, count):
    shapes = api.read_landmarks(DATA / f"{name}.csv").shapes
    shapes = shapes[:, :-1] if np.allclose(shapes[:, 0], shapes[:, -1]) else shapes
    shapes = np.random.default_rng(0).choice(shapes, count, replace=False)
    return Alignment.fit(shapes, "similarity").transform(shapes)


def respaced(shapes, offset=np.sin, degree=1):
    """Move the points along the polygon through them, or along a spline."""
    index = np.arange(shapes.shape[1] + 1)
    count = shapes.shape[1]
    curve = make_interp_spline(index, shapes[:, index % count], degree, bc_type="periodic", axis=1)
    return curve((index + offset(2 * np.pi * index / count))[:-1] % count)


def fitted(shapes, criterion, **model):
    config = api.recipe(align="similarity") | {"fit_linear": {"pilot": False}}
    config["data"] |= {} if criterion == "off" else {"sliders": [[f"1..{shapes.shape[1]}", 1]], "slide": criterion}
    config["model"] |= model
    return api.fit_linear(shapes, config)


def bridged(fit, shapes):
    return api.bridge(fit, shapes, {"bridge": {"paths": 0}})


def spacing():
    """Forty outlines are each spaced in two ways. What share of that difference's sum of squares is left?"""
    for name in OUTLINES:
        shapes = outlines(name, 40)
        for kind, offset in OFFSETS.items():
            both = np.concatenate([shapes, respaced(shapes, offset)])
            slid = (fitted(both, x, modes=0, tails="off", calibrate=False)["data/shapes"] for x in CRITERIA)
            whole, *left = (np.sum(np.subtract(*np.split(tangent_coordinates(x), 2)) ** 2) for x in slid)
            print(f"{name}, {kind}:", *(f"{x} {y / whole:.1%}" for x, y in zip(CRITERIA[1:], left, strict=True)))


def bumped(shapes, place, share):
    """Push the outlines out about one landmark, by a `share` of their total variance."""
    mean = shapes.mean(0)
    tangents = np.roll(shapes, -1, 1) - np.roll(shapes, 1, 1)
    count = len(mean)
    arc = ((np.arange(count) - place + count / 2) % count - count / 2) * np.linalg.norm(
        np.diff(mean, axis=0), axis=1
    ).mean()
    heights = np.exp(-((arc / (radius(mean) / 5)) ** 2) / 2)
    heights *= np.sqrt(share * shapes.var(0).sum()) / np.linalg.norm(heights)
    return shapes + heights[:, None] * (tangents @ [[0, -1], [1, 0]]) / np.linalg.norm(tangents, axis=2, keepdims=True)


def bumps(shapes, shares):
    places = np.arange(4) * shapes.shape[1] // 4 + 3
    return {f"a bump of {x:.1%}": [bumped(shapes, i, x) for i in places] for x in shares}


def finely(shapes, times):
    points = np.stack([respaced(shapes, lambda _, x=x: x, 3) for x in np.arange(times) / times], axis=2)
    return points.reshape(len(shapes), -1, 2)


def evenly(shapes):
    return np.array([resample_polygon(x, shapes.shape[1], True) for x in finely(shapes, 20)])


def finds():
    for name in OUTLINES:
        known, shapes = np.split(outlines(name, 100), [40])
        changes = {
            "nothing": [shapes],
            "spacing, along a spline": [respaced(shapes, degree=3)],
            "spacing, along the polygon": [respaced(shapes)],
        }
        for criterion in CRITERIA:
            _rejections(
                f"{name}, {criterion}", fitted(known, criterion, calibrate=False), changes | bumps(shapes, (0.005, 0.1))
            )


def retraced():
    """A bump also changes the spacing, which unslid tests take for evidence. So here all are then spaced evenly."""
    for name in OUTLINES:
        known, shapes = np.split(outlines(name, 100), [40])
        changes = {x: list(map(evenly, y)) for x, y in ({"nothing": [shapes]} | bumps(shapes, (0.03, 0.1))).items()}
        for criterion in CRITERIA[:2]:
            _rejections(f"{name}, {criterion}", fitted(evenly(known), criterion, calibrate=False), changes)


def _rejections(title, fit, changes, trials=200):
    """Test twenty outlines against twenty others that were changed, by a model of forty more."""
    table = {"shape": np.arange(40), "label": np.repeat(["a", "b"], 20)}
    rng = np.random.default_rng(1)
    placed = {x: np.split(bridged(fit, np.vstack(y))["data/shapes"], len(y)) for x, y in changes.items()}
    for change, copies in placed.items():
        found = []
        for trial in range(trials):
            first, second = rng.choice(len(copies[0]), (2, 20), replace=False)
            both = np.concatenate([placed["nothing"][0][first], copies[trial % len(copies)][second]])
            found.append(p_values(both, table, ("label",), 0, trial, fit.model)[0])
        p, _, combined, _ = np.mean(np.array(found) <= 0.05001, axis=0)
        print(f"{title}, {change}: p {p:.1%}, p_combined {combined:.1%}")


def unseen():
    """Are the percentiles and regions right for outlines that the fit has not seen?"""
    for name in OUTLINES:
        known, new = np.split(outlines(name, 120), 2)
        hidden = np.arange(new.shape[1]) % 25 // 3 == 2
        for criterion in CRITERIA[:2]:
            fit = fitted(known, criterion)
            whole, other = (bridged(fit, x) for x in (new, respaced(new, degree=3)))
            flagged = [f"{np.sum(x['atypicality/percentile'] > 95)} of {len(new)}" for x in (whole, other)]
            inside = _covered(fit, new, hidden)
            print(f"{name}, {criterion}: flagged {flagged[0]}, respaced {flagged[1]}; cover {inside.mean():.1%}")


def _covered(fit, shapes, hidden):
    """Whether the 95% regions of hidden landmarks hold them; or, if they slide, a point of the true outline."""
    gapped = np.where(hidden[:, None], np.nan, shapes)
    pose = fit.model.pose
    filled = bridged(fit, gapped)
    truth = np.array([pose.find_motion(x)(y) for x, y in zip(pose.slide(gapped), shapes, strict=True)])
    guesses = filled["conditional_mean"][:, hidden]
    gaps = truth[:, hidden] - guesses
    if pose.criterion:
        gaps = np.array([x[KDTree(x).query(y)[1]] - y for x, y in zip(finely(truth, 100), guesses, strict=True)])
    return mahalanobis(gaps, filled["conditional_covariance"][:, hidden]) ** 2 < stats.chi2.ppf(0.95, 2)


def keys_of(name, *keys):
    return {x: str(path) for x in keys if (path := DATA / f"more/{name}.{x}.csv").exists()}


def totals():
    for name in "hummingbirds", "scallops", "larval_tails", "turtle_skulls":
        for criterion in CRITERIA[:3]:
            keys = {} if criterion == "off" else keys_of(name, "sliders", "surface") | {"slide": criterion}
            start = time.perf_counter()
            data = load_shapes_to_show(DATA / f"more/{name}.csv", [f"data.{x}={y}" for x, y in keys.items()], True)[0]
            seconds = time.perf_counter() - start
            y = tangent_coordinates(data.shapes)
            print(f"{name}, {criterion}: sum of squares {np.sum((y - y.mean(0)) ** 2):.4f}, in {seconds:.1f} s")
    for criterion in CRITERIA:
        config = api.recipe(align="similarity", effects="log_size")
        config["data"] |= {} if criterion == "off" else keys_of("hummingbirds", "sliders") | {"slide": criterion}
        (row,) = api.anova(DATA / "more/hummingbirds.csv", config).terms
        print(f"hummingbirds' allometry, {criterion}: p {row['p']}, p_combined {row['p_combined']}")


def symmetry(shapes, table=None, **keys):
    config = {"data": {"align": "similarity", **keys}, "test": {"permutations": 199}}
    return api.anova(shapes, config, covariates=table, jobs=1).symmetry


def tables():
    for name, path, keys in (
        ("lizards", "sets/lizards", {"subject": "subject"}),
        ("scallops", "more/scallops", {}),
        ("bee_wings", "more/bee_wings", {"subject": "subject", "side": "side"}),
    ):
        keys |= keys_of(name, "pairs") | ({"covariates": str(DATA / f"{path}.meta.csv")} if keys else {})
        for row in symmetry(DATA / f"{path}.csv", **keys):
            print(name, "{term}: df {df}, ss {ss:.6g}, f {f:.5g}, p {p}".format(**row))
    whose, side = np.loadtxt(DATA / "more/bee_wings.meta.csv", str, delimiter=",", skiprows=1, usecols=(1, 2)).T
    wings = load_shapes_to_show(DATA / "more/bee_wings.csv", ["data.reflect=auto"], True)[0].shapes
    both = np.intersect1d(whose[side == "L"], whose[side == "R"])
    rows = [np.flatnonzero((whose == x) & (side == y))[0] for x in both for y in "LR"]
    y = tangent_coordinates(wings[rows]).reshape(len(both), 2, -1)
    total, individual, sides = (np.sum((y.mean(x, keepdims=True) - y.mean((0, 1)) + 0 * y) ** 2) for x in ((), 1, 0))
    print(f"bee_wings, plainly: {individual:.6g}, {sides:.6g}, {total - individual - sides:.6g}")


def lizards():
    shapes, table = load("lizards")
    pairs = np.loadtxt(DATA / "more/lizards.pairs.csv", int, delimiter=",", skiprows=1)
    mirror = Mirror(shapes.mean(0), Topology(pairs=tuple(map(tuple, pairs - 1))))
    mirror = Mirror(mean := mirror.symmetric_part(shapes.mean(0)), Topology(pairs=tuple(map(tuple, pairs - 1))))
    return Alignment("similarity", mean).transform(shapes), encode_groups(table["subject"]), pairs, mirror


def level(trials=400):
    """True nulls, made of the lizards' own parts. One in five of them varies three times as much as the others."""
    (shapes, subjects, pairs, mirror) = lizards()
    rng = np.random.default_rng(0)
    means = group_means(shapes, subjects)
    found = {}
    even = mirror.symmetric_part(means)
    odd = mirror.asymmetry(means)
    errors = np.sqrt(2) * (shapes - means[subjects])
    directional = odd.mean(0)
    fluctuating = odd - odd.mean(0)
    mean = even.mean(0)
    for _ in range(trials):
        who = rng.choice(len(means), 20).repeat(2)
        spread = np.where(np.arange(40) < 8, 3, 1)[:, None, None]
        error = spread * rng.choice([-1, 1], (40, 1, 1)) * rng.choice(errors, 40)
        own = spread * rng.choice([-1, 1], 20).repeat(2)[:, None, None] * fluctuating[who]
        organ = mean + spread[::2] * (rng.choice(means, (2, 20)) - means.mean(0))
        table = {"subject": np.arange(40) // 2}
        sided = {"subject": np.arange(80) // 4, "side": [*"LLRR"] * 20}
        twice = (spread * rng.choice([-1, 1], (2, 40, 1, 1)) * rng.choice(errors, (2, 40)) + even[who]).swapaxes(0, 1)
        nulls = {
            ("an object", "side"): (even[who] + own + error, table, {"pairs": pairs.tolist()}),
            ("an object", "individual:side"): (even[who] + directional + error, table, {"pairs": pairs.tolist()}),
            ("organs", "individual"): (organ.swapaxes(0, 1), table | {"side": [*"LR"] * 20}, {"side": "side"}),
            ("organs", "side"): (twice + (own * np.tile([1, -1], 20)[:, None, None])[:, None], sided, {"side": "side"}),
            ("organs", "individual:side"): (
                twice + np.multiply.outer(np.arange(40) % 2, directional)[:, None],
                sided,
                {"side": "side"},
            ),
        }
        for (kind, term), (drawn, columns, keys) in nulls.items():
            rows = symmetry(drawn.reshape(-1, *mean.shape), columns, subject="subject", **keys)
            found.setdefault((kind, term), []).append(next(x["p"] for x in rows if x["term"] == term))
    for (kind, term), p in found.items():
        print(f"{kind}, {term}: {np.mean(np.array(p) <= 0.05001):.1%} of {trials}")


def filling(splits=5):
    """Six landmarks of one side are hidden in ten unseen lizards."""
    shapes, subjects, pairs, mirror = lizards()
    shapes = shapes[np.unique(subjects, return_index=True)[1]]
    for count in 10, 20, 39:
        errors = []
        for rng in map(np.random.default_rng, range(splits)):
            new, known = np.split(rng.permutation(shapes)[: 10 + count], [10])
            hidden = np.isin(np.arange(shapes.shape[1]), rng.choice(pairs[:, 0] - 1, 6, replace=False))
            gapped = np.where(hidden[:, None], np.nan, new)
            guesses = []
            for keys in {}, {"pairs": pairs.tolist()}:
                (config := api.recipe(align="similarity"))["data"] |= keys
                guesses.append(bridged(api.fit_linear(known, config), gapped)["conditional_mean"])
            guesses.append(gapped[:, mirror.partners] * [-1, 1])
            errors.append([[_miss(*x, hidden) for x in zip(guess, new, strict=True)] for guess in guesses])
        without, paired, mirrored = (
            1000 * np.sqrt(np.mean(errors, axis=(0, 2))) / np.linalg.norm(mirror.reference - mirror.reference.mean(0))
        )
        print(f"fitted on {count}: without pairs {without:.2f}, with {paired:.2f}, mirrored {mirrored:.2f}")


def _miss(guess, truth, hidden):
    """The mean squared error of the hidden landmarks, once the guess is laid on the others."""
    moved = Alignment("similarity", truth).find_motion(np.where(hidden[:, None], np.nan, guess))(guess)
    return np.mean(np.sum((moved - truth)[hidden] ** 2, axis=1))


if __name__ == "__main__":
    main(__doc__, [spacing, finds, retraced, unseen, totals, tables, level, filling])
