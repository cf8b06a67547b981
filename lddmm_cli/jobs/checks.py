"""Define the named checks of a result, and other warnings. Each says what is wrong, and what to do about it."""

from collections.abc import Collection, Iterable, Sequence

import numpy as np

from ..core.arrays import Array, Mask
from ..core.model import Model, radius
from ..inference.cross_validation.tuning import TuningOptions
from ..inference.em.audit import MOST_BIAS
from ..inference.em.fit import EMFit, EMOptions
from ..inference.families import ModelFamily
from ..inference.fit_result import Fit
from ..inference.linear.fit import LinearOptions
from ..inference.parameters.kind import Key
from ..inference.parameters.start import MOMENTUM, TEMPLATE
from ..io.landmarks import listing
from ..model_setup.plan import Plan
from ..notices import CONVERGENCE, NOT_RUN, PASSED, Check, warn
from ..shapes.alignment.procrustes import Alignment
from ..stats.regression import MeanEstimate
from ..stats.sample import Sample
from ..stats.screening import subspace

VARIANCES = "variances"
HELD_OUT = "held-out comparison"
_OF_THE_MODEL = CONVERGENCE, "sample size", VARIANCES, "closure", HELD_OUT  # Checks that go wherever a model does
_COARSE = 0.4  # A step error of this share of the spread adds a sixth to the shapes' variance.
# How far off the median landmark's variance may be, and a tenth of them
_TYPICAL_RATIO = 2
_EXTREME_RATIO = 5
# Beyond the sampling error of the simulation, and of most studies
_CLOSURE_BLOCKS = 0.1
_CLOSURE_MEAN = 0.25
_OTHER_SIZE = 1.5  # Times the model's: beyond the usual range of sizes within a study.
_UNITS = {
    10: "cm and mm",
    100: "m and cm",
    1000: "m and mm, or mm and microns",
    2.54: "inches and cm",
    25.4: "inches and mm",
}


def inherited_checks(plan: Plan) -> list[Check]:
    """Take over the source fit's failures, with a warning, and its other checks if its model is unchanged.

    A new fit checks its own model, but holds some parameters, so a source that did not converge still counts.
    """
    names = [CONVERGENCE] if plan.needs.fitting else _OF_THE_MODEL
    unchanged = plan.keeps_source and not plan.needs.fitting
    found = [x._replace(inherited=True) for x in plan.source.checks if x.name in names and (x.failed or unchanged)]
    warn_of_source(found)
    return found


def warn_of_source(checks: Iterable[Check]) -> None:
    for check in checks:
        if check.failed and check.name in _OF_THE_MODEL:
            warn(f"the model comes from a fit that failed its check of {check.name}: {check.detail}")


def check_convergence(fit: Fit, remedy: str) -> Check:
    problem = f"the fit did not converge in {fit.trace.iterations} iterations. {remedy}"
    return Check.of(CONVERGENCE, "" if fit.converged else problem)


def linear_remedy(fit: Fit, options: LinearOptions) -> str:
    """Say what to do about a linear fit that did not converge. Its trace has the start too."""
    if fit.trace.iterations > options.max_iterations:
        return "Raise fit_linear.max_iterations"
    return (
        "No step raises the likelihood any further, although it is not level there. Give model.observation_sd if you "
        "know it, or estimate fewer parameters"
    )


def em_remedy(fit: EMFit, options: EMOptions) -> str:
    """Say what to do about a fit that did not converge."""
    assert fit.trace.distance is not None
    if fit.bias > MOST_BIAS:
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
    if TEMPLATE in estimated and MOMENTUM in estimated:
        warn(
            "with one observation time, the template and the momentum cannot both be told from the mean shape. "
            "Their combined effect is fitted; to interpret either, leave the other out of `estimate`"
        )


def check_steps(error: float, steps: int, key: str) -> Check:
    problem = f"{steps} steps are too coarse for this model: their error is about {error:.2g} of the shapes' spread"
    return Check.of("time steps", f"{problem}. Raise {key}" if error > _COARSE else "")


def warn_of_floor(model: Model) -> None:
    """Stay silent if a layer of scale 0 has taken the error's place, since a fit cannot tell the two apart."""
    floor = model.observation_sd
    if not any(x.pointwise and model.time * np.sum(x.amplitudes**2) / x.noise_size > floor**2 for x in model.layers):
        warn(
            f"observation_sd is held at a floor of {floor:.3g}, the finest detail that is modelled: it is a bound, not "
            "an estimate. If you know the digitising error, give it in model.observation_sd"
        )


def check_variances(ratios: Array) -> Check:
    """The `ratios` are each landmark's variance in the model, over that in the data."""
    low, median, high = np.nanpercentile(ratios, [10, 50, 90])
    if 1 / _TYPICAL_RATIO < median < _TYPICAL_RATIO and low >= 1 / _EXTREME_RATIO and high <= _EXTREME_RATIO:
        return Check(VARIANCES, PASSED)
    return Check.of(
        VARIANCES,
        f"the model's landmark variances are far from the data's: {low:.2g} to {high:.2g} times as large. "
        "Let the scale and the amplitudes be estimated, or add a noise layer",
    )


def check_rivals(gain: MeanEstimate) -> Check:
    return Check.of(HELD_OUT, "a linear model describes these shapes better" if gain.sign < 0 else "")


def check_bridges(collapsed: Mask, names: Sequence[str], unit: str, remedy: str) -> Check:
    problem = (
        f"the bridges to {collapsed.sum()} of {len(names)} {unit}s collapsed onto a few "
        f"({listing(np.array(names)[collapsed])}). Their log-likelihoods are probably too low, "
        f"and their standard errors too small. {remedy}"
    )
    return Check.of("bridges", problem if collapsed.any() else "")


def check_closure(covariance_error: float, mean_error: float) -> Check:
    problem = (
        "the moment equations and a simulation of the fitted model part ways, so the closure does not hold "
        "at this much noise. Trust the simulation, and refine the fit with fit-em"
    )
    return Check.of("closure", problem if covariance_error > _CLOSURE_BLOCKS or mean_error > _CLOSURE_MEAN else "")


def check_sample_size(family: ModelFamily, training: Sample, tuning: TuningOptions) -> Check:
    """Check that there are enough shapes, or subjects, to estimate the noise."""
    count = family.sample_size(training)
    if count >= family.fewest_units:
        return Check.of("sample size", "")
    problem = family.small_sample_caveat(count, tuning)
    return Check.of("sample size", f"{problem} Add {family.unit}s: {family.fewest_units} or more")


def warn_of_subspace(shapes: Array, alignment: Alignment) -> None:
    if found := subspace(shapes, int(alignment.nuisance_basis.any(0).sum())):
        warn(
            "the shapes vary in only {} of their {} directions, as smoothed outlines do. Any model's "
            "likelihood can then be raised at will by lowering its noise: compare models only at one "
            "model.observation_sd".format(*found)
        )


def check_units(shapes: Array, simulated: Array) -> Check:
    """The shapes' size must be near that of the `simulated` ones."""
    unchecked = Check("units", NOT_RUN, "no shape has a size to compare")
    if np.isnan(shapes).all():
        return unchecked
    mean = simulated.mean(0)
    sizes = np.sqrt(simulated.var(1).sum(1))
    seen = [shape for shape in shapes[:: -(-len(shapes) // 200)] if np.sum(~np.isnan(shape[:, 0])) > 1]
    if not seen or not radius(mean):
        return unchecked
    ratio = float(np.median([radius(shape) / (radius(mean + 0 * shape) or np.inf) for shape in seen]))
    low, high = np.percentile(sizes / radius(mean), [0.1, 99.9])
    if not ratio or min(low, 1 / _OTHER_SIZE) < ratio < max(high, _OTHER_SIZE):
        return Check("units", PASSED)
    times = max(ratio, 1 / ratio)
    nearest = min(_UNITS, key=lambda factor: abs(np.log(times / factor)))
    example = f", such as {_UNITS[nearest]}" if abs(np.log(times / nearest)) < np.log(_OTHER_SIZE) / 2 else ""
    return Check.of(
        "units",
        f"the shapes are {times:.3g} times {'larger' if ratio > 1 else 'smaller'} than the model's. Are they in other "
        f"units{example}? Convert them, or if size does not matter, fit with --align similarity",
    )
