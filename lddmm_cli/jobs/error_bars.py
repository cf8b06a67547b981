"""Choose the standard errors that a fit's result stores. An infinite one says that no error bar would hold."""

import numpy as np
from scipy.sparse.csgraph import connected_components

from ..core.arrays import Array
from ..core.model import Model
from ..inference.cross_sectional import true_shapes
from ..inference.fit_result import Fit
from ..inference.parameters.kind import Key
from ..inference.parameters.start import TEMPLATE
from ..inference.robust_errors import no_error_bar, regression_errors, resampled_errors, without_wide_scales
from ..inference.setup import Estimate
from ..prepare.data import PreparedData
from ..stats.design import codes
from ..stats.regression import summing
from .job import Job

# For each number that a fit to moments estimates. With fewer, its sandwich formula held the amplitudes of real samples
# as seldom as half the time.
_UNITS_EACH = 10
_SIZES = "amplitudes", "observation_sd"


def independent_units(data: PreparedData) -> np.ndarray:
    """Number the fitted shapes so that those of one subject, or of one nested group, have one number."""
    subjects = data.training.subjects
    if not (design := data.nested_design):
        return subjects
    groups = design.cells(design.nested[0])[data.fitted]
    shared = summing(subjects) @ summing(groups).T
    return connected_components(shared @ shared.T)[1][subjects]


def units_of_true_shapes(data: PreparedData) -> np.ndarray:
    """Return `independent_units`, with the digitisings of one true shape as one row."""
    first_rows = np.unique(data.training.originals, return_index=True)[1]
    return codes(independent_units(data)[first_rows].tolist())


def parameter_errors(job: Job, fit: Fit, model: Model, prior_sd: float | None) -> dict[Key, Array]:
    """Return the errors of the parameters of the `model` that tuning made of a fit to series, shapes or moments."""
    data = job.data
    errors = fit.standard_errors
    if model.course:  # Series have no resampling, and the information alone understates a scale's error severalfold.
        errors = errors | {key: no_error_bar(error) for key, error in errors.items() if key.name == "scale"}
    elif fit.maxima:
        shapes = true_shapes(data.training).shapes
        errors = resampled_errors(fit, shapes, units_of_true_shapes(data), prior_sd, job.seed, job.pool)
    elif independent_units(data).max() + 1 < _UNITS_EACH * sum(error.size for error in errors.values()):
        errors = errors | {key: no_error_bar(error) for key, error in errors.items() if key.name in _SIZES}
    errors = without_wide_scales(errors, fit.model)
    if TEMPLATE in errors and not (model.course or model.moving):
        of_mean = regression_errors(data.training, independent_units(data))[0]
        drifts = not model.linearised and model.straight_modes is None
        errors[TEMPLATE] = np.maximum(errors[TEMPLATE], of_mean) if drifts else of_mean
    reweighed = job.setup.tuning.reweighs
    return {key: _after_tuning(error, key, fit.model, model, reweighed) for key, error in errors.items()}


def effect_errors(data: PreparedData, estimate: Estimate) -> Array | None:
    """Return the errors of the effects. Those of a series come with its estimate."""
    if estimate.model.course or not len(estimate.effects):
        return estimate.effect_errors
    return regression_errors(data.training, independent_units(data))[1:]


def _after_tuning(error: Array, key: Key, before: Model, after: Model, reweighed: bool) -> Array:
    """Keep the relative error of a size that tuning changed.

    Amplitudes and observation_sd that were `reweighed` have none, since the error of their weights is not known.
    """
    if key == TEMPLATE or np.array_equal(key.value(before), key.value(after)):
        return error
    if reweighed and key.name in _SIZES:
        return no_error_bar(error)
    return error * float(np.linalg.norm(key.value(after)) / np.linalg.norm(key.value(before)))
