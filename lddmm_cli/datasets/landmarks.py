"""Build the synthetic landmarks that `init --example` writes. No measurement of anyone went into them.

Most are 2-D outlines like a corpus callosum's, whose thick back end is the *splenium*. They come from the model in the
config `GENERATOR_CONFIG`. All the counts and the sizes of effects are invented, to give each guide something to find.
Landmarks and subjects are counted from 0.
"""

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

# The config of the model from which the outlines are simulated.
GENERATOR_CONFIG = TEMPLATES / "generate.yaml"
# The decimal places of every coordinate.
_DECIMALS = 3
# The standard deviation of a shape's position, along each axis.
_POSITION_SD = 10
# The standard deviation of the Gaussian window within which the splenium swells.
_SWELLING_WIDTH = 8.0

# The study of sex and age has so many subjects.
_STUDY_SUBJECT_COUNT = 48
# It has every fourth landmark of the outline.
_STUDY_STRIDE = 4
# Among those, the landmark about which the sexes differ.
_SPLENIUM_LANDMARK = 10
# The landmarks that are hard to place.
_VAGUE_LANDMARKS = [4, 5, 15]
# The landmark on which the raters disagree.
_DISPUTED_LANDMARK = 18

# The study of growth has so many children.
_CHILD_COUNT = 24
# It has every eighth landmark of the outline.
_GROWTH_STRIDE = 8
# The child who leaves its course, at its last visit.
_STRAYING_CHILD = 6

# The study of leaves has so many, each of which is traced twice.
_LEAF_COUNT = 32
# A leaf has so many points on each side, between its tip and its base.
_POINTS_PER_MARGIN = 11
# From the base to the tip.
_LEAF_LENGTH = 80

# The landmark that the damaged specimen lacks.
_LOST_LANDMARK = 39
# The side of a pixel in that specimen's picture, in the landmarks' unit.
_PIXEL_SIZE = 0.2
# The picture's width and height, in pixels.
_PICTURE_SIZE = (500, 300)
# The side of the paper's squares, in pixels.
_SQUARE_SIZE = 20


def _simulate_generator(count: int | None = None, *, seed_offset: int = 0) -> tuple[Array, Array]:
    """Return the generator's template `(N, 2)`, and shapes `(count, N, 2)` that are simulated from its model.

    Without a `count`, there are as many as its config says. `seed_offset` is added to the config's seed.
    """
    with as_file(GENERATOR_CONFIG) as path:
        settings = load_config(path).settings
    model = configured_model(settings)
    if count is None:
        count = settings.simulate.samples
    shapes = simulate(model, count, settings.simulate.steps, settings.seed + seed_offset)
    return model.template, shapes


def _swelling(template: Array, centre: Array) -> Array:
    """Return the displacement `(N, 2)` of a local swelling: 0.16 r exp(-|r|^2 / (2 w^2)), where r = template - centre.

    w is `_SWELLING_WIDTH`.
    """
    outwards = template - centre
    squared_distances = np.sum(outwards**2, axis=1, keepdims=True)
    return 0.16 * outwards * np.exp(-squared_distances / (2 * _SWELLING_WIDTH**2))


def _random_positions(count: int, rng: np.random.Generator) -> Array:
    """Return `(count, 1, 2)`: a random translation for each of so many shapes."""
    return rng.normal(0, _POSITION_SD, (count, 1, 2))


def _as_columns(titles: tuple[str, ...], rows: list[tuple[str, ...]]) -> dict[str, tuple[str, ...]]:
    """Turn rows of cells into a table, with a column under each of the `titles`."""
    columns = zip(*rows, strict=True)
    return dict(zip(titles, columns, strict=True))


def make_outlines() -> Landmarks:
    """Return the tutorial's outlines, which are simulated just as the generator's config says."""
    _, shapes = _simulate_generator()
    names = [f"synthetic{index + 1:02}" for index in range(len(shapes))]
    return Landmarks(shapes.round(_DECIMALS), names)


def make_study() -> Landmarks:
    """Return outlines that differ a little by sex and flatten with age, each digitised by two raters.

    Their covariates are "subject", "rater", "sex" and "age".
    """
    template, shapes = _simulate_generator(_STUDY_SUBJECT_COUNT, seed_offset=1)
    template = template[::_STUDY_STRIDE]
    shapes = shapes[:, ::_STUDY_STRIDE]

    rng = np.random.default_rng(0)
    male = np.arange(_STUDY_SUBJECT_COUNT) % 2  # 1 for a man, and 0 for a woman
    ages = rng.integers(20, 80, _STUDY_SUBJECT_COUNT)

    splenium = template[_SPLENIUM_LANDMARK - 1 : _SPLENIUM_LANDMARK + 3].mean(0)
    sex_effects = np.multiply.outer(male, _swelling(template, splenium))
    flattening_per_year = [0, -0.003] * (template - template.mean(0))
    age_effects = np.multiply.outer(ages - 50, flattening_per_year)
    shapes = shapes + sex_effects + age_effects
    shapes = shapes + _random_positions(_STUDY_SUBJECT_COUNT, rng)

    # Both raters digitise each shape with random errors, and the second puts one landmark too far to the right.
    is_vague = np.isin(range(len(template)), _VAGUE_LANDMARKS)
    error_sd = np.where(is_vague, 0.5, 0.15)[:, None]
    shapes = np.repeat(shapes, 2, axis=0)
    shapes += error_sd * rng.standard_normal(shapes.shape)
    shapes[1::2, _DISPUTED_LANDMARK, 0] += 0.6

    names = []
    rows: list[tuple[str, ...]] = []
    for index in range(_STUDY_SUBJECT_COUNT):
        subject = f"s{index + 1:02}"
        sex = "m" if male[index] else "f"
        for rater in ("A", "B"):
            names.append(subject + rater)
            rows.append((subject, rater, sex, str(ages[index])))
    covariates = _as_columns(("subject", "rater", "sex", "age"), rows)
    return Landmarks(shapes.round(_DECIMALS), names, covariates=covariates)


def make_growth_series() -> Landmarks:
    """Return the outlines of children who are seen three to five times, between the ages of 2 and 12.

    The outlines arch early, swell at the back later, and wander. The boys' lengthen too. Their covariates are
    "subject", "sex" and "age".
    """
    template, _ = _simulate_generator(1)
    template = template[::_GROWTH_STRIDE]
    centred_template = template - template.mean(0)
    model = _growth_model(template, centred_template)

    rng = np.random.default_rng(1)
    visit_counts = rng.integers(3, 6, _CHILD_COUNT)
    subjects = np.arange(_CHILD_COUNT).repeat(visit_counts)
    ages = np.concatenate([_random_visit_ages(count, rng) for count in visit_counts])

    placeholder_shapes = np.zeros((len(ages), *template.shape))
    visits = replace(Sample.from_shapes(placeholder_shapes), subjects=subjects, times=(ages - 2) / 10)
    shapes = simulate_series(model, visits, steps=20)[0]

    male = subjects % 2  # 1 for a boy, and 0 for a girl
    lengthening = [0.08, 0] * centred_template
    sex_effects = np.multiply.outer(male * (ages - 2) / 10, lengthening)
    shapes += sex_effects + _random_positions(len(ages), rng)

    straying_visit = np.flatnonzero(subjects == _STRAYING_CHILD)[-1]
    shapes[straying_visit, 3:5, 1] -= 4

    names = []
    rows: list[tuple[str, ...]] = []
    for index, is_male, age in zip(subjects, male, ages, strict=True):
        child = f"c{index + 1:02}"
        sex = "m" if is_male else "f"
        names.append(f"{child}-{age:g}")
        rows.append((child, sex, f"{age:g}"))
    covariates = _as_columns(("subject", "sex", "age"), rows)
    return Landmarks(shapes.round(_DECIMALS), names, covariates=covariates)


def _growth_model(template: Array, centred_template: Array) -> Model:
    """Return a longitudinal model whose trend grows and arches, and from a knot on swells at the splenium instead."""
    x = centred_template[:, 0]
    arch_heights = np.cos(np.pi * x / np.abs(x).max())
    arching = np.outer(arch_heights, [0, 1])

    splenium_landmark = _SPLENIUM_LANDMARK // 2  # These outlines have half as many landmarks as the study's.
    splenium = template[splenium_landmark - 1 : splenium_landmark + 2].mean(0)
    swelling = _swelling(template, splenium)

    baseline_layer = Layer(np.full(template.shape, 0.8), scale=16.0)
    wandering_layer = Layer(np.full(template.shape, 1.0), scale=8.0, in_time=True)
    return Model(
        template,
        momentum=0.1 * centred_template + 6 * arching,
        layers=(baseline_layer, wandering_layer),
        observation_sd=0.15,
        kernel_scale=0.0,
        course=Course(knots=np.array([0.4])),
        bends=(2.5 * swelling - 5 * arching)[None],
    )


def _random_visit_ages(count: int, rng: np.random.Generator) -> Array:
    """Return so many distinct ages from 2 to 12 years, in increasing order and to a tenth of a year."""
    tenths_of_years = rng.choice(np.arange(20, 121), count, replace=False)
    return np.sort(tenths_of_years) / 10


def make_leaves() -> Landmarks:
    """Return leaves that are broader in the shade and lean to one side, with paired semilandmarks on their margins.

    Each leaf is traced twice by one of two labs, which space their points differently. The covariates are "subject",
    "lab" and "habitat".
    """
    rng = np.random.default_rng(2)

    # These have an entry for each tracing.
    leaf_numbers = np.arange(_LEAF_COUNT).repeat(2)
    lab_numbers = leaf_numbers % 2
    shaded = leaf_numbers // 2 % 2  # 1 in the shade, and 0 in the sun

    # The points' places go from 0 at the tip to 1 at the base. The second lab puts them further towards the base.
    even_places = np.linspace(0, 1, _POINTS_PER_MARGIN + 2)
    places = even_places + np.outer(lab_numbers, 0.04 * np.sin(np.pi * even_places))

    # A leaf's half-width and its midline's lean are each a sum of three sine waves, with these coefficients.
    width_variation = rng.normal(0, [1.5, 0.8, 0.4], (_LEAF_COUNT, 3))
    lean_variation = rng.normal(0, [0.6, 0.3, 0.2], (_LEAF_COUNT, 3))
    width = [22, -5, 1] + width_variation[leaf_numbers] + np.outer(shaded, [2.5, 0, 0])
    lean = [0.8, 0, 0] + lean_variation[leaf_numbers]

    # The outline runs down the right margin, and back up the left without repeating the base or the tip.
    right_margin = _leaf_margin(places, lean + width)
    left_margin = _leaf_margin(places, lean - width)
    shapes = np.concatenate([right_margin, left_margin[:, -2:0:-1]], axis=1)
    tracing_errors = rng.normal(0, 0.15, shapes.shape)
    shapes += tracing_errors + _random_positions(len(shapes), rng)

    point_numbers = range(1, _POINTS_PER_MARGIN + 1)
    right_labels = [f"m{number}_R" for number in point_numbers]
    left_labels = [f"m{number}_L" for number in reversed(point_numbers)]
    labels = ["tip", *right_labels, "base", *left_labels]

    names = []
    rows: list[tuple[str, ...]] = []
    for tracing, leaf_number in enumerate(leaf_numbers):
        leaf = f"leaf{leaf_number + 1:02}"
        lab = "AB"[lab_numbers[tracing]]
        habitat = "shade" if shaded[tracing] else "sun"
        names.append(leaf + "ab"[tracing % 2])
        rows.append((leaf, lab, habitat))
    covariates = _as_columns(("subject", "lab", "habitat"), rows)
    return Landmarks(shapes.round(_DECIMALS), names, labels, covariates=covariates)


def _leaf_margin(places: Array, coefficients: Array) -> Array:
    """Return one margin `(tracings, points, 2)` of each leaf, at the `places` t `(tracings, points)` along it.

    x = sum_k c_k sin(k pi t) for k from 1 to 3, with the `coefficients` c `(tracings, 3)`, and y = length (1 - t).
    """
    waves = np.sin(np.pi * places[..., None] * [1, 2, 3])
    x = np.vecdot(waves, coefficients[:, None])
    y = _LEAF_LENGTH * (1 - places)
    return np.stack([x, y], axis=2)


def make_damaged_specimen() -> tuple[Landmarks, bytes]:
    """Return one more outline, which lacks a landmark, and the content of a PNG file that shows it on squared paper.

    The outline lies in the middle of the picture, and its y counts from the picture's bottom.
    """
    _, shapes = _simulate_generator(1, seed_offset=2)
    shape = shapes[0]
    picture_centre = _PIXEL_SIZE * np.array(_PICTURE_SIZE) / 2
    shape_centre = (shape.min(0) + shape.max(0)) / 2
    shape += picture_centre - shape_centre

    png = _draw_on_squared_paper(shape)
    shape[_LOST_LANDMARK] = np.nan
    return Landmarks(shape[None].round(_DECIMALS), ["damaged"]), png


def _draw_on_squared_paper(shape: Array) -> bytes:
    """Return the content of a PNG file with the outline `(N, 2)` filled in blue, under a grey grid."""
    width, height = _PICTURE_SIZE
    picture = Image.new("RGB", _PICTURE_SIZE, "white")
    pen = ImageDraw.Draw(picture)

    corners = [(x, height - 1 - y) for x, y in shape / _PIXEL_SIZE]
    pen.polygon(corners, fill="#56b4e9", outline="#0072b2", width=2)
    for place in range(_SQUARE_SIZE // 2, width, _SQUARE_SIZE):
        pen.line([(place, 0), (place, height)], fill="#8a8a8a")
        pen.line([(0, place), (width, place)], fill="#8a8a8a")

    file = io.BytesIO()
    picture.save(file, "png")
    return file.getvalue()
