"""The tests by which a run says that it cannot be trusted, and what to do about it."""

from collections.abc import Collection

import numpy as np

from ..inference.bridges.tally import Scores
from ..inference.checks import ModelCheck
from ..inference.parameters.kind import Key
from ..inference.parameters.start import MOMENTUM, TEMPLATE
from ..io.landmarks import listing
from ..notices import warn

_COARSE = 0.4  # A step error of this share of the spread adds a sixth to the shapes' variance.
_THIN_E_STEP = 1.5  # Effective bridges: below it, one bridge has nearly all of a shape's weight.
_TYPICAL_RATIO, _EXTREME_RATIO = 2, 5  # How far off the median landmark's variance may be, and a tenth of them
_CLOSURE_BLOCKS, _CLOSURE_MEAN = 0.1, 0.25  # Beyond the sampling error of the simulation, and of most studies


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


def warn_of_thin_e_step(ess: float) -> None:
    if ess < _THIN_E_STEP:
        warn(
            f"the E-step rests on {ess:.1f} effective bridges a shape, which biases the fit. "
            "Raise fit_em.bridges or model.observation_sd, or add a noise layer"
        )


def warn_of_floor(floor: float) -> None:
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


def warn_of_collapse(scores: Scores, names: list[str], remedy: str) -> None:
    if (collapsed := scores.collapsed).any():
        warn(
            f"the bridges to {collapsed.sum()} of {len(names)} shapes collapsed onto a few "
            f"({listing(np.array(names)[collapsed])}). Their log-likelihoods are probably too low, "
            f"and their standard errors too small. Raise model.observation_sd, or {remedy}"
        )


def warn_of_closure(covariance_error: float, mean_error: float) -> None:
    if covariance_error > _CLOSURE_BLOCKS or mean_error > _CLOSURE_MEAN:
        warn(
            "the moment equations and a simulation of the fitted model part ways, so the closure does not hold "
            "at this much noise. Trust the simulation, and refine the fit with fit-em"
        )
