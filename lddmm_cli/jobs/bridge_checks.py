"""Define the checks of `bridge` that sum up all its shapes. They read a result, so that `merge` can repeat them."""

import math

import numpy as np

from ..inference.bridges.weighted_moments import have_collapsed
from ..inference.diagnostics.units import MAX_MEASURED_SHAPES, check_units
from ..io.results.file import ResultFile
from ..notices import Check
from .checks import check_bridges


def check_stored_units(result: ResultFile) -> Check:
    """Return the check that a result's shapes are in the same unit of length as its model.

    Their size is compared with that of the result's trend at their times, or else with that of its simulated shapes.
    """
    stride = math.ceil(result.data_shapes.shape[0] / MAX_MEASURED_SHAPES)
    rows = slice(None, None, stride)
    shapes = result.data_shapes.read(rows)

    if result.trend:
        has_landmarks = ~np.isnan(shapes).all((1, 2))
        times = result.data_times[rows][has_landmarks]
        return check_units(shapes, result.trend.shapes_at(times))
    assert result.simulated is not None
    return check_units(shapes, result.simulated)


def check_stored_bridges(result: ResultFile, units_check: Check) -> Check:
    """Return the check that a result's bridges did not collapse. It names the shapes or subjects whose bridges did.

    `units_check` is what `check_stored_units` found. If that failed, the remedy is to check the units first.
    """
    assert result.likelihoods
    collapsed = have_collapsed(result.likelihoods.ess, result.likelihoods.bridges)

    if units_check.has_failed:
        remedy = "Check the units first"
    else:
        remedy = "Raise model.observation_sd, or bridge.max_bridges"
        if result.scheme != "filtered":
            remedy += ", or use bridge.scheme: filtered"

    names = result.subject_names or result.data_names
    return check_bridges(collapsed, names, result.family.unit, remedy)
