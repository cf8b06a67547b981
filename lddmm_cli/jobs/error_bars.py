"""Choose the standard errors that a fit's result stores. An infinite one says that no error bar would hold.

Errors go by *independent units*: the nested groups if there are any, else the subjects, else the shapes.
See "Standard errors" in docs/methods/inference.md.
"""

import numpy as np
from scipy.sparse.csgraph import connected_components

from ..core.arrays import Array, Indices
from ..core.model import Model
from ..inference.families.interface import SIZE_PARAMETERS
from ..inference.families.shapes import clusters_of_true_shapes
from ..inference.fit_result import Fit
from ..inference.parameters.kind import Key
from ..inference.parameters.start import TEMPLATE
from ..inference.robust_errors import infinite_error_like
from ..prepare.data import PreparedData
from ..stats.regression import group_sum_matrix
from .job import Job


def independent_units(data: PreparedData) -> Indices:
    """Return a number for each fitted shape, which is the same for the shapes of one subject or of one nested group.

    Groups that share a subject are not independent, and so get one number too.
    """
    subjects = data.training.subjects
    design = data.nested_design
    if not design:
        return subjects

    groups = design.groups_of(design.nested_terms[0])[data.training_mask]
    shape_counts = group_sum_matrix(subjects) @ group_sum_matrix(groups).T  # (subjects, groups)
    links = shape_counts @ shape_counts.T  # (subjects, subjects): not zero for two that have a group in common
    _, unit_of_subject = connected_components(links)
    return unit_of_subject[subjects]


def units_of_true_shapes(data: PreparedData) -> Indices:
    """Return the numbers of `independent_units`, with one entry for all the repeated digitisings of a true shape."""
    return clusters_of_true_shapes(data.training, independent_units(data))


def parameter_errors(job: Job, fit: Fit, tuned_model: Model, prior_sd: float | None) -> dict[Key, Array]:
    """Return the standard errors of a fit's estimated parameters, as they stand in the final model.

    `tuned_model` is what cross-validation made of the fit's own model, and `prior_sd` is the width of the fit's prior
    on the log amplitudes. The fit may be to series, to shapes or to moments.
    """
    clusters = independent_units(job.data)
    errors = job.family.parameter_errors(
        fit, tuned_model, job.data.training, clusters=clusters, prior_sd=prior_sd, seed=job.seed, pool=job.pool
    )
    is_reweighted = job.setup.tuning.changes_model
    return {
        key: _error_after_tuning(error, key, before=fit.model, after=tuned_model, is_reweighted=is_reweighted)
        for key, error in errors.items()
    }


def _error_after_tuning(error: Array, key: Key, *, before: Model, after: Model, is_reweighted: bool) -> Array:
    """Return the standard error of the parameter `key` in the model `after` tuning, given its `error` before.

    A size that tuning changed keeps its relative error:

        error |value after| / |value before|

    If the variance components were weighted again, amplitudes and observation_sd have an infinite error instead, since
    the error of their weights is not known.
    """
    if key == TEMPLATE:
        return error
    value_before = key.value(before)
    value_after = key.value(after)
    if np.array_equal(value_before, value_after):
        return error
    if is_reweighted and key.name in SIZE_PARAMETERS:
        return infinite_error_like(error)
    growth = float(np.linalg.norm(value_after) / np.linalg.norm(value_before))
    return error * growth
