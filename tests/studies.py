"""Write tiny studies of balls as users lay them out, and read them as `register` does before it matches anything."""

from pathlib import Path
from types import SimpleNamespace

import nibabel
import nrrd
import numpy as np

from lddmm_cli.cohorts.cohort import Cohort
from lddmm_cli.config.loader import config_from_mapping
from lddmm_cli.core.parallel import Pool
from lddmm_cli.notices import defer_notices

SHAPE = (24, 12, 12)
WEST = (5.5, 5.5, 5.5)
EAST = (17.5, 5.5, 5.5)


def ball(centre=WEST, radius=3.5, shape=SHAPE):
    return np.linalg.norm(np.moveaxis(np.indices(shape), 0, -1) - centre, axis=-1) < radius


def pair(west=1, east=2):
    """A label map of a small ball in the west, and a larger one in the east."""
    return west * ball(WEST, 2.5) + east * ball(EAST, 4.5)


def save(path, values, affine=None):
    path = Path(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    kind = nibabel.MGHImage if path.suffix == ".mgz" else nibabel.Nifti1Image
    values = values if values.dtype == np.float32 else values.astype(np.uint8)
    kind(values, np.eye(4) if affine is None else affine).to_filename(path)


def save_segments(path, values, *segments, origin=(0, 0, 0), space="RAS"):
    """Write a segmentation as 3D Slicer does. Each segment is a name and a label, and perhaps a layer."""
    directions = np.diag([1.0, 1, 1] if space == "RAS" else [-1.0, -1, 1])
    header = {"space": space, "space directions": directions, "space origin": np.array(origin, float)}
    if values.ndim == 4:
        header |= {"space directions": np.vstack([[np.nan] * 3, directions]), "kinds": ["list", *["domain"] * 3]}
    for i, (name, label, *layer) in enumerate(segments):
        header |= {f"Segment{i}_Name": name, f"Segment{i}_LabelValue": label, f"Segment{i}_Layer": sum(layer)}
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    nrrd.write(str(path), values.astype(np.uint8), header)


def settings_of(path, data=None, **register):
    return config_from_mapping({"data": {"path": path, **(data or {})}, "register": register}).settings


def find(path, data=None, **register):
    """Return the cohort of a path, which may be a single specimen, and all that was said."""
    settings = settings_of(path, data, **register)
    with defer_notices() as notices:
        cohort = Cohort.from_config(settings.data, settings.register, fewest=1)
    return cohort, " ".join(notice.message for notice in notices)


def read(path, data=None, **register):
    """Return the checked cohort of a path, with its samples, its opened specimens and all that was said."""
    cohort, said = find(path, data, **register)
    with defer_notices() as notices:
        cohort, samples = cohort.sample_and_check(Pool())
    said = " ".join([said, *(notice.message for notice in notices)])
    section = settings_of(path, data, **register).register
    return SimpleNamespace(cohort=cohort, samples=samples, opened=open_all(cohort), said=said, section=section)


def open_all(cohort):
    opened = []
    for source in cohort.sources:
        with defer_notices(), source.open() as specimen:
            opened.append(specimen)
    return opened


def centres_of_sample(sample):
    """Return the mean of each part's sampled points, in the specimen's own coordinates."""
    points = sample.standardising_motion.inverse()(sample.target.points)
    return np.array([points[sample.target.parts == part].mean(0) for part in np.unique(sample.target.parts)])
