"""Choose the standard errors that a fit's result stores. An infinite one says that no error bar would hold."""

import numpy as np
from scipy.sparse.csgraph import connected_components

from ..core.arrays import Array
from ..core.model import Model
from ..inference.families.interface import SIZE_PARAMETERS
from ..inference.families.shapes import clusters_of_true_shapes
from ..inference.fit_result import Fit
from ..inference.parameters.kind import Key
from ..inference.parameters.start import TEMPLATE
from ..inference.robust_errors import no_error_bar
from ..prepare.data import PreparedData
from ..stats.regression import summing
from .job import Job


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
    return clusters_of_true_shapes(data.training, independent_units(data))


def parameter_errors(job: Job, fit: Fit, model: Model, prior_sd: float | None) -> dict[Key, Array]:
    """Return the errors of the parameters of the `model` that tuning made of a fit to series, shapes or moments."""
    clusters = independent_units(job.data)
    errors = job.family.parameter_errors(
        fit, model, job.data.training, clusters=clusters, prior_sd=prior_sd, seed=job.seed, pool=job.pool
    )
    reweighed = job.setup.tuning.reweighs
    return {key: _after_tuning(error, key, fit.model, model, reweighed) for key, error in errors.items()}


def _after_tuning(error: Array, key: Key, before: Model, after: Model, reweighed: bool) -> Array:
    """Keep the relative error of a size that tuning changed.

    Amplitudes and observation_sd that were `reweighed` have none, since the error of their weights is not known.
    """
    if key == TEMPLATE or np.array_equal(key.value(before), key.value(after)):
        return error
    if reweighed and key.name in SIZE_PARAMETERS:
        return no_error_bar(error)
    return error * float(np.linalg.norm(key.value(after)) / np.linalg.norm(key.value(before)))
