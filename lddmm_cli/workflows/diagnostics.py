"""The tests by which a run says that it cannot be trusted, and what to do about it."""

from collections.abc import Collection

import numpy as np

from ..core.model import Array, Model, radius
from ..inference.bridges.weighted_moments import Scores
from ..inference.cross_validation.tuning import FEWEST_SHAPES, TuningOptions
from ..inference.em.audit import MOST_BIAS
from ..inference.em.fit import EMFit, EMOptions
from ..inference.model_check import ModelCheck
from ..inference.moments.fit import MomentFit
from ..inference.parameters.kind import Key
from ..inference.parameters.start import MOMENTUM, TEMPLATE
from ..io.landmarks import listing
from ..notices import warn
from ..shapes.alignment.procrustes import Alignment
from ..shapes.screening import subspace

_COARSE = 0.4  # A step error of this share of the spread adds a sixth to the shapes' variance.
_TYPICAL_RATIO, _EXTREME_RATIO = 2, 5  # How far off the median landmark's variance may be, and a tenth of them
_CLOSURE_BLOCKS, _CLOSURE_MEAN = 0.1, 0.25  # Beyond the sampling error of the simulation, and of most studies
_FEW_SHAPES = 20  # With fewer, none is expected beyond percentile 95.
_OTHER_SIZE = 1.5  # Times the model's: beyond the usual range of sizes within a study.
_UNITS = {
    10: "cm and mm",
    100: "m and cm",
    1000: "m and mm, or mm and microns",
    2.54: "inches and cm",
    25.4: "inches and mm",
}


def warn_unless_converged(fit: EMFit | MomentFit, remedy: str) -> None:
    if not fit.converged:
        warn(f"the fit did not converge in {len(next(iter(fit.trace.values())))} iterations. {remedy}")


def em_remedy(fit: EMFit, options: EMOptions) -> str:
    """For a fit that did not converge."""
    if fit.bias > MOST_BIAS:
        return (
            f"A costlier sampler shows that the E-step's bias may be {fit.bias:.2g} standard errors. "
            "Raise fit_em.bridges or model.observation_sd"
        )
    if len(fit.iterates) == options.max_iterations:
        return "Raise fit_em.max_iterations, or fit_em.bridges if the trace is noisy"
    return (
        "The likelihood has stopped rising, but Monte Carlo noise leaves the estimates "
        f"{fit.trace['distance'][-1]:.2g} standard errors from the maximum. "
        "Raise fit_em.bridges or model.observation_sd"
    )


def warn_of_confounding(estimated: Collection[Key]) -> None:
    if TEMPLATE in estimated and MOMENTUM in estimated:
        warn(
            "with one observation time, the template and the momentum cannot both be told from the mean shape. "
            "Their combined effect is fitted; to interpret either, leave the other out of `estimate`"
        )


def warn_of_coarse_steps(error: float, steps: int, key: str) -> None:
    if error > _COARSE:
        warn(
            f"{steps} steps are too coarse for this model: their error is about {error:.2g} of the shapes' spread. "
            f"Raise {key}"
        )


def warn_of_floor(model: Model) -> None:
    """Unless a layer of scale 0 has taken the error's place, which a fit cannot tell from it."""
    floor = model.observation_sd
    if not any(x.pointwise and model.time * np.sum(x.amplitudes**2) / x.noise_size > floor**2 for x in model.layers):
        warn(
            f"observation_sd is held at a floor of {floor:.3g}, below which bridges collapse: it is a bound, not an "
            "estimate. If you know the digitising error, give it in model.observation_sd"
        )


def warn_of_misfit(check: ModelCheck) -> None:
    low, median, high = np.percentile(check.variance_ratio, [10, 50, 90])
    if not 1 / _TYPICAL_RATIO < median < _TYPICAL_RATIO or low < 1 / _EXTREME_RATIO or high > _EXTREME_RATIO:
        warn(
            f"the model's landmark variances are far from the data's: {low:.2g} to {high:.2g} times as large. "
            "Let the scale be estimated, or add a noise layer; see `slddmm plot --kind check`"
        )


def warn_of_collapse(scores: Scores, names: list[str], remedy: str, what: str = "shapes") -> None:
    if (collapsed := scores.collapsed).any():
        warn(
            f"the bridges to {collapsed.sum()} of {len(names)} {what} collapsed onto a few "
            f"({listing(np.array(names)[collapsed])}). Their log-likelihoods are probably too low, "
            f"and their standard errors too small. {remedy}"
        )


def warn_of_closure(covariance_error: float, mean_error: float) -> None:
    if covariance_error > _CLOSURE_BLOCKS or mean_error > _CLOSURE_MEAN:
        warn(
            "the moment equations and a simulation of the fitted model part ways, so the closure does not hold "
            "at this much noise. Trust the simulation, and refine the fit with fit-em"
        )


def warn_of_few_shapes(count: int, tuning: TuningOptions) -> None:
    if count >= _FEW_SHAPES:
        return
    skipped = ""
    if tuning and count < FEWEST_SHAPES:
        skipped = f" Modes, tails and calibration take {FEWEST_SHAPES} or more, and were not learned."
    warn(
        f"{count} shapes are too few to trust the noise model, its standard errors, percentiles beyond "
        f"{100 * count / (count + 1):.0f} or the regions of missing landmarks, even if the fit converges."
        f"{skipped} Add shapes: {_FEW_SHAPES} or more"
    )


def warn_of_subspace(shapes: Array, method: str) -> None:
    removed = Alignment(method, np.nanmean(shapes, axis=0)).nuisance_directions.shape[1] if method != "none" else 0
    if found := subspace(shapes, removed):
        warn(
            "the shapes vary in only {} of their {} directions, as smoothed or slid outlines do. Any model's "
            "likelihood can then be raised at will by lowering its noise: compare models only at one "
            "model.observation_sd".format(*found)
        )


def warn_of_units(shapes: Array, simulated: Array) -> bool:
    """Whether the shapes' size is far from that of the `simulated` ones."""
    mean, sizes = simulated.mean(0), np.sqrt(simulated.var(1).sum(1))
    seen = [shape for shape in shapes[:: -(-len(shapes) // 200)] if np.sum(~np.isnan(shape[:, 0])) > 1]
    if not seen or not radius(mean):
        return False
    ratio = float(np.median([radius(shape) / (radius(mean + 0 * shape) or np.inf) for shape in seen]))
    low, high = np.percentile(sizes / radius(mean), [0.1, 99.9])
    if not ratio or min(low, 1 / _OTHER_SIZE) < ratio < max(high, _OTHER_SIZE):
        return False
    times = max(ratio, 1 / ratio)
    nearest = min(_UNITS, key=lambda factor: abs(np.log(times / factor)))
    example = f", such as {_UNITS[nearest]}" if abs(np.log(times / nearest)) < np.log(_OTHER_SIZE) / 2 else ""
    warn(
        f"the shapes are {times:.3g} times {'larger' if ratio > 1 else 'smaller'} than the model's. Are they in other "
        f"units{example}? Convert them, or if size does not matter, fit and score with data.align: similarity"
    )
    return True


def warn_of_unranked(percentile: Array, names: list[str]) -> None:
    if (unranked := np.isnan(percentile)).any():
        warn(f"these shapes show too few landmarks to be given a percentile: {listing(np.array(names)[unranked])}")
