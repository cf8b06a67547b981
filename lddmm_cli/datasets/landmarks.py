"""Build the synthetic data that `init --example` writes. No measurement of anyone went into them."""

import io
from dataclasses import replace
from importlib.resources import as_file

import numpy as np
from PIL import Image, ImageDraw  # Comes with matplotlib.

from ..config.loader import load_config
from ..core.arrays import Array
from ..core.model import Course, Layer, Model
from ..core.simulation import simulate
from ..inference.longitudinal.simulation import simulate_series
from ..io.landmarks import Landmarks
from ..prepare.pipeline import configured_model
from ..recipes.rendering import TEMPLATES
from ..stats.sample import Sample

GENERATOR = TEMPLATES / "generate.yaml"

# The study has every fourth landmark of the outline.
_SUBJECTS = 48
_EVERY = 4
_SPLENIUM = 10  # The landmark about which the sexes differ
# Landmarks that are hard to place, and one on which the raters disagree
_VAGUE = [4, 5, 15]
_MISPLACED = 18
# The series have every eighth landmark. One child leaves its course.
_CHILDREN = 24
_EVERY_VISIT = 8
_STRAY = 6
# A leaf has so many points on each side.
_LEAVES = 32
_MARGIN = 11
_LOST = 39  # The landmark that the damaged specimen lacks
# Of its picture
_PIXEL = 0.2
_PIXELS = (500, 300)


def _drawn(count: int | None = None, seed: int = 0) -> tuple[Array, Array]:
    """Return the generator's template, and shapes from it."""
    with as_file(GENERATOR) as path:
        settings = load_config(path).settings
    model = configured_model(settings)
    section = settings.simulate
    return model.template, simulate(model, count or section.samples, section.steps, settings.seed + seed)


def outlines() -> Landmarks:
    shapes = _drawn()[1].round(3)
    return Landmarks(shapes, [f"synthetic{i + 1:02}" for i in range(len(shapes))])


def study() -> Landmarks:
    """Outlines that differ a little by sex and flatten with age, each digitised by two raters."""
    template, shapes = (x[..., ::_EVERY, :] for x in _drawn(_SUBJECTS, seed=1))
    rng = np.random.default_rng(0)
    male = np.arange(_SUBJECTS) % 2
    age = rng.integers(20, 80, _SUBJECTS)
    swelling = _swelling(template, template[_SPLENIUM - 1 : _SPLENIUM + 3].mean(0))
    flattening = [0, -0.003] * (template - template.mean(0))
    shapes = shapes + np.multiply.outer(male, swelling) + np.multiply.outer(age - 50, flattening)

    sd = np.where(np.isin(range(len(template)), _VAGUE), 0.5, 0.15)[:, None]
    shapes = np.repeat(shapes + rng.normal(0, 10, (_SUBJECTS, 1, 2)), 2, axis=0)
    shapes += sd * rng.standard_normal(shapes.shape)
    shapes[1::2, _MISPLACED, 0] += 0.6
    rows = [(f"s{i + 1:02}", rater, "fm"[male[i]], str(age[i])) for i in range(_SUBJECTS) for rater in "AB"]
    covariates = dict(zip(("subject", "rater", "sex", "age"), zip(*rows, strict=True), strict=True))
    return Landmarks(shapes.round(3), [subject + rater for subject, rater, *_ in rows], covariates=covariates)


def growth() -> Landmarks:
    """Children who are seen three to five times. Their outlines arch early, swell at the back later, and wander."""
    template = _drawn(1)[0][::_EVERY_VISIT]
    rng = np.random.default_rng(1)
    centred = template - template.mean(0)
    arching = np.outer(np.cos(np.pi * centred[:, 0] / np.abs(centred[:, 0]).max()), [0, 1])
    swelling = _swelling(template, template[_SPLENIUM // 2 - 1 : _SPLENIUM // 2 + 2].mean(0))
    layers = Layer(np.full(template.shape, 0.8), 16.0), Layer(np.full(template.shape, 1.0), 8.0, in_time=True)
    bends = (2.5 * swelling - 5 * arching)[None]
    course = Course(np.array([0.4]))
    model = Model(template, 0.1 * centred + 6 * arching, layers, 0.15, kernel_scale=0.0, course=course, bends=bends)

    subjects = np.arange(_CHILDREN).repeat(rng.integers(3, 6, _CHILDREN))
    ages = np.concatenate(
        [np.sort(rng.choice(np.arange(20, 121), x, replace=False)) / 10 for x in np.bincount(subjects)]
    )
    plan = replace(Sample.plain(np.zeros((len(ages), *template.shape))), subjects=subjects, times=(ages - 2) / 10)
    shapes = simulate_series(model, plan, 20)[0]
    male = subjects % 2
    shapes += np.multiply.outer(male * (ages - 2) / 10, [0.08, 0] * centred) + rng.normal(0, 10, (len(ages), 1, 2))
    shapes[np.flatnonzero(subjects == _STRAY)[-1], 3:5, 1] -= 4
    rows = [(f"c{i + 1:02}", "fm"[i % 2], f"{age:g}") for i, age in zip(subjects, ages, strict=True)]
    covariates = dict(zip(("subject", "sex", "age"), zip(*rows, strict=True), strict=True))
    return Landmarks(shapes.round(3), [f"{child}-{age}" for child, _, age in rows], covariates=covariates)


def leaves() -> Landmarks:
    """Leaves that are broader in the shade and lean to one side. Two labs space points unalike, and trace twice."""
    rng = np.random.default_rng(2)
    leaf = np.arange(_LEAVES).repeat(2)
    lab = leaf % 2
    shade = leaf // 2 % 2
    even = np.linspace(0, 1, _MARGIN + 2)
    along = even + np.outer(lab, 0.04 * np.sin(np.pi * even))
    waves = np.sin(np.pi * along[..., None] * [1, 2, 3])
    width = [22, -5, 1] + rng.normal(0, [1.5, 0.8, 0.4], (_LEAVES, 3))[leaf] + np.outer(shade, [2.5, 0, 0])
    lean = [0.8, 0, 0] + rng.normal(0, [0.6, 0.3, 0.2], (_LEAVES, 3))[leaf]
    right, left = (np.stack([np.vecdot(waves, (lean + x)[:, None]), 80 * (1 - along)], 2) for x in (width, -width))
    shapes = np.concatenate([right, left[:, -2:0:-1]], axis=1)
    shapes += rng.normal(0, 0.15, shapes.shape) + rng.normal(0, 10, (len(leaf), 1, 2))
    margin = range(1, _MARGIN + 1)
    labels = ["tip", *(f"m{i}_R" for i in margin), "base", *(f"m{i}_L" for i in margin[::-1])]
    rows = [(f"leaf{i + 1:02}", "AB"[j], ("sun", "shade")[k]) for i, j, k in zip(leaf, lab, shade, strict=True)]
    covariates = dict(zip(("subject", "lab", "habitat"), zip(*rows, strict=True), strict=True))
    return Landmarks(shapes.round(3), [x[0] + "ab"[i % 2] for i, x in enumerate(rows)], labels, covariates=covariates)


def _swelling(template: Array, centre: Array) -> Array:
    outwards = template - centre
    return 0.16 * outwards * np.exp(-np.sum(outwards**2, axis=1, keepdims=True) / (2 * 8.0**2))


def damaged() -> tuple[Landmarks, bytes]:
    """Draw one more outline, which lacks a landmark; and a PNG of it on squared paper, with y from the bottom."""
    (shape,) = _drawn(1, seed=2)[1]
    shape += _PIXEL * np.array(_PIXELS) / 2 - (shape.min(0) + shape.max(0)) / 2
    (width, height) = _PIXELS
    picture = Image.new("RGB", _PIXELS, "white")
    pen = ImageDraw.Draw(picture)
    pen.polygon([(x, height - 1 - y) for x, y in shape / _PIXEL], "#56b4e9", "#0072b2", 2)
    for place in range(10, width, 20):
        pen.line([(place, 0), (place, height)], "#8a8a8a")
        pen.line([(0, place), (width, place)], "#8a8a8a")
    picture.save(file := io.BytesIO(), "png")
    shape[_LOST] = np.nan
    return Landmarks(shape[None].round(3), ["damaged"]), file.getvalue()
