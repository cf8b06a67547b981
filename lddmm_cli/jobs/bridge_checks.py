"""Define the checks of `bridge` that sum up all its shapes. They read a result, so that `merge` can repeat them."""

import numpy as np

from ..inference.bridges.weighted_moments import have_collapsed
from ..io.results.file import ResultFile
from ..notices import Check
from .checks import check_bridges, check_units

_SIZED = 200  # Shapes, whose median size stands for all


def check_stored_units(result: ResultFile) -> Check:
    """Compare the size of the result's shapes with that of its trend at their times, or of its simulated shapes."""
    rows = slice(None, None, -(-result.data_shapes.shape[0] // _SIZED))
    shapes = result.data_shapes.read(rows)
    if result.trend:
        seen = ~np.isnan(shapes).all((1, 2))
        return check_units(shapes, result.trend.at(result.data_times[rows][seen]))
    assert result.simulated is not None
    return check_units(shapes, result.simulated)


def check_stored_bridges(result: ResultFile, units: Check) -> Check:
    """Name the shapes or subjects whose bridges collapsed. The remedy depends on the check of `units`."""
    assert result.likelihoods
    collapsed = have_collapsed(result.likelihoods.ess, result.likelihoods.bridges)
    other_scheme = "" if result.scheme == "filtered" else ", or use bridge.scheme: filtered"
    remedy = (
        "Check the units first" if units.failed else f"Raise model.observation_sd, or bridge.max_bridges{other_scheme}"
    )
    return check_bridges(collapsed, result.subject_names or result.data_names, result.family.unit, remedy)
