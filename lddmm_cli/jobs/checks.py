"""Define the named checks of a result, and other warnings. Each says what is wrong, and what to do about it.

A `check_...` function returns a `Check` and does nothing else: `Job.record_checks` records it, and warns if it failed.
A `warn_of_...` function warns at once, and leaves no check. The *source fit* is the one that `model.from` names.
"""

from collections.abc import Collection, Sequence

import numpy as np

from ..core.arrays import Array, Mask
from ..core.model import Model
from ..inference.cross_validation.tuning import TuningOptions
from ..inference.em.audit import MAX_BIAS
from ..inference.em.fit import EMFit, EMOptions
from ..inference.families import ModelFamily
from ..inference.fit_result import Fit
from ..inference.linear.fit import LinearOptions
from ..inference.parameters.kind import Key
from ..inference.parameters.start import MOMENTUM, TEMPLATE
from ..io.landmarks import format_list
from ..model_setup.plan import Plan
from ..notices import (
    CHECKS_OF_MODEL,
    CLOSURE_CHECK,
    CONVERGENCE_CHECK,
    HELD_OUT_CHECK,
    PASSED,
    SAMPLE_SIZE_CHECK,
    VARIANCES_CHECK,
    Check,
    warn,
    warn_of_source_failures,
)
from ..shapes.alignment.procrustes import Alignment
from ..stats.regression import MeanEstimate
from ..stats.sample import Sample
from ..stats.screening import find_rank_deficiency

# The error of the time steps, as a share of the shapes' spread. So large an error adds a sixth to their variance.
_MAX_STEP_ERROR = 0.4

# The factors by which a landmark's variance in the model may differ from that in the data. Round numbers, not tuned.
_MAX_MEDIAN_VARIANCE_RATIO = 2  # For the median landmark
_MAX_DECILE_VARIANCE_RATIO = 5  # For all but the highest and the lowest tenth of the landmarks

# How far the moment equations may be from a simulation. Both are beyond its sampling error, and that of most studies.
_MAX_CLOSURE_COVARIANCE_ERROR = 0.1  # Relative, in the median landmark's covariance
_MAX_CLOSURE_MEAN_ERROR = 0.25  # In standard deviations, in any landmark's mean


def inherit_checks(plan: Plan) -> list[Check]:
    """Return the checks of the source fit that a job's result inherits, and warn of those that failed.

    The source's failed checks of its model are always inherited, and its other checks of the model only if the job
    leaves the model unchanged. A new fit checks its own model, and inherits only a failure to converge: that still
    counts, since the new fit holds some parameters at the source's values.
    """
    is_fitting = plan.needs.fitting
    inheritable_names = [CONVERGENCE_CHECK] if is_fitting else CHECKS_OF_MODEL
    is_model_unchanged = plan.keeps_source_model and not is_fitting

    checks = []
    for check in plan.source.checks:
        if check.name in inheritable_names and (check.has_failed or is_model_unchanged):
            checks.append(check._replace(inherited=True))
    warn_of_source_failures(checks)
    return checks


def check_convergence(fit: Fit, remedy: str) -> Check:
    """Return the check that a fit converged. If it did not, the check's detail ends with the `remedy`."""
    problem = ""
    if not fit.converged:
        problem = f"the fit did not converge in {fit.trace.iterations} iterations. {remedy}"
    return Check.from_problem(CONVERGENCE_CHECK, problem)


def linear_remedy(fit: Fit, options: LinearOptions) -> str:
    """Return advice on what to do if a linear fit, which was made with these `options`, did not converge."""
    # The trace counts the start too, so it is longer than the limit once that is reached.
    if fit.trace.iterations > options.max_iterations:
        return "Raise fit_linear.max_iterations"
    return (
        "No step raises the likelihood any further, although it is not level there. Give model.observation_sd if you "
        "know it, or estimate fewer parameters"
    )


def em_remedy(fit: EMFit, options: EMOptions) -> str:
    """Return advice on what to do if a fit by EM, which was made with these `options`, did not converge."""
    assert fit.trace.distance is not None
    if fit.bias > MAX_BIAS:
        return (
            f"A costlier sampler shows that the E-step's bias may be {fit.bias:.2g} standard errors. "
            "Raise fit_em.bridges or model.observation_sd"
        )
    if len(fit.iterates) == options.max_iterations:
        return "Raise fit_em.max_iterations, or fit_em.bridges if the trace is noisy"
    return (
        "The likelihood has stopped rising, but Monte Carlo noise leaves the estimates "
        f"{fit.trace.distance[-1]:.2g} standard errors from the maximum. "
        "Raise fit_em.bridges or model.observation_sd"
    )


def warn_of_confounding(estimated: Collection[Key]) -> None:
    """Warn if both the template and the momentum are `estimated`, since shapes seen at one time cannot part them."""
    if TEMPLATE in estimated and MOMENTUM in estimated:
        warn(
            "with one observation time, the template and the momentum cannot both be told from the mean shape. "
            "Their combined effect is fitted; to interpret either, leave the other out of `estimate`"
        )


def check_steps(error: float, steps: int, key: str) -> Check:
    """Return the check that so many time `steps` are enough.

    `error` is their error as a share of the shapes' spread, and `key` is the config's key that gives more of them.
    """
    problem = ""
    if error > _MAX_STEP_ERROR:
        problem = (
            f"{steps} steps are too coarse for this model: their error is about {error:.2g} of the shapes' spread. "
            f"Raise {key}"
        )
    return Check.from_problem("time steps", problem)


def warn_of_floor(model: Model) -> None:
    """Warn that a fitted model's `observation_sd`, which lies at its floor, is a bound and not an estimate.

    Stay silent if a layer of scale 0 has more variance than the floor. It has then taken the error's place, since a fit
    cannot tell the two apart.
    """
    floor = model.observation_sd
    for layer in model.layers:
        if layer.is_pointwise:
            variance = model.time * np.sum(layer.amplitudes**2) / layer.noise_size
            if variance > floor**2:
                return
    warn(
        f"observation_sd is held at a floor of {floor:.3g}, the finest detail that is modelled: it is a bound, not "
        "an estimate. If you know the digitising error, give it in model.observation_sd"
    )


def check_variances(ratios: Array) -> Check:
    """Return the check that the landmarks vary about as much in the model as in the data.

    The `ratios` `(N,)` are each landmark's variance in the model, over that in the data. NaN is passed over.
    """
    low, median, high = np.nanpercentile(ratios, [10, 50, 90])
    is_median_near = 1 / _MAX_MEDIAN_VARIANCE_RATIO < median < _MAX_MEDIAN_VARIANCE_RATIO
    are_deciles_near = low >= 1 / _MAX_DECILE_VARIANCE_RATIO and high <= _MAX_DECILE_VARIANCE_RATIO
    if is_median_near and are_deciles_near:
        return Check(VARIANCES_CHECK, PASSED)
    return Check.from_problem(
        VARIANCES_CHECK,
        f"the model's landmark variances are far from the data's: {low:.2g} to {high:.2g} times as large. "
        "Let the scale and the amplitudes be estimated, or add a noise layer",
    )


def check_rivals(gain: MeanEstimate) -> Check:
    """Return the check that fails if the model's `gain` in held-out log-likelihood over a rival is clearly negative."""
    problem = ""
    if gain.significant_sign < 0:
        problem = "a linear model describes these shapes better"
    return Check.from_problem(HELD_OUT_CHECK, problem)


def check_bridges(collapsed: Mask, names: Sequence[str], unit: str, remedy: str) -> Check:
    """Return the check that no shape's or subject's importance weights collapsed onto a few bridges.

    `collapsed` says for which of the `names` they did, and `unit` is the word for what is named: "shape" or "subject".
    A failed check lists those names, and ends with the `remedy`.
    """
    problem = ""
    if collapsed.any():
        collapsed_names = np.array(names)[collapsed]
        problem = (
            f"the bridges to {collapsed.sum()} of {len(names)} {unit}s collapsed onto a few "
            f"({format_list(collapsed_names)}). Their log-likelihoods are probably too low, "
            f"and their standard errors too small. {remedy}"
        )
    return Check.from_problem("bridges", problem)


def check_closure(covariance_error: float, mean_error: float) -> Check:
    """Return the check that the moment equations agree with a simulation, given the two errors of `closure_error`."""
    problem = ""
    if covariance_error > _MAX_CLOSURE_COVARIANCE_ERROR or mean_error > _MAX_CLOSURE_MEAN_ERROR:
        problem = (
            "the moment equations and a simulation of the fitted model part ways, so the closure does not hold "
            "at this much noise. Trust the simulation, and refine the fit with fit-em"
        )
    return Check.from_problem(CLOSURE_CHECK, problem)


def check_sample_size(family: ModelFamily, training: Sample, tuning: TuningOptions) -> Check:
    """Return the check that the `training` sample has enough shapes, or subjects, to estimate the noise.

    `tuning` says what cross-validation was to learn, so that a failed check can say what is lost.
    """
    count = family.sample_size(training)
    problem = ""
    if count < family.fewest_units:
        caveat = family.small_sample_caveat(count, tuning)
        problem = f"{caveat} Add {family.unit}s: {family.fewest_units} or more"
    return Check.from_problem(SAMPLE_SIZE_CHECK, problem)


def warn_of_rank_deficiency(shapes: Array, alignment: Alignment) -> None:
    """Warn if the aligned shapes `(n, N, d)` vary in clearly fewer directions than their `alignment` leaves them."""
    pose_dimensions = int(alignment.nuisance_basis.any(0).sum())
    deficiency = find_rank_deficiency(shapes, pose_dimensions)
    if not deficiency:
        return
    rank, full_rank = deficiency
    warn(
        f"the shapes vary in only {rank} of their {full_rank} directions, as smoothed outlines do. Any model's "
        "likelihood can then be raised at will by lowering its noise: compare models only at one "
        "model.observation_sd"
    )
