"""Write summary rows on how well a model describes its data, and on how well the computation went."""

import numpy as np

from ..config.loader import stored_keys
from ..inference.bridges.proposals import Rung
from ..inference.bridges.weighted_moments import COLLAPSED
from ..inference.cross_validation.tuning import FEWEST_SHAPES
from ..inference.parameters.kind import Key
from ..io.results.file import ResultFile
from ..stats.regression import MeanEstimate
from ..views.wording import wording_of
from .summary import SummaryRows, counted, picked

_NATS = "One nat more means that a shape is 2.7 times as probable"
_MOST_VARIANCE = 0.9
_FEW_EFFECTIVE = 3  # Of a pilot's bridges. With fewer, its gain is only a lower bound.


def check_rows(result: ResultFile) -> SummaryRows:
    if not (check := result.check):
        return []
    error = np.median(check.block_error)
    ratio = np.median(check.variance_ratio)
    shares = check.model.shares
    scatter = f"the model's variances are {ratio:.2f} times the data's, where 1 is ideal"
    agreement = f"its {len(shares)} leading modes agree {check.mode_overlap:.0%} with the data's in direction"
    return [
        ("covariances", f"{scatter}; in size and direction, a typical landmark's scatter is {error:.0%} off"),
        ("overlap", f"{agreement}, and hold {shares.sum():.0%} of its variation"),
    ]


def brief_check_rows(result: ResultFile) -> SummaryRows:
    if not (check := result.check):
        return []
    ratio = f"the model's variances are {np.median(check.variance_ratio):.2f} times the data's"
    return [("covariances", f"{ratio}, and their leading modes agree {check.mode_overlap:.0%}")]


def calibration_rows(result: ResultFile) -> SummaryRows:
    """Say whether percentiles and regions are calibrated, and if not, what would calibrate them."""
    if count := result.calibrated:
        return [("calibrated", f"percentiles follow how {count} shapes fared when each was left out")]
    if result.samples:
        return []
    doubt = "percentiles and the regions of missing landmarks take the model to be right, and may be far off"
    return [("not calibrated", f"{doubt}. {_calibration_remedy(result)}")]


def _calibration_remedy(result: ResultFile) -> str:
    keys = stored_keys(result.config)
    if not result.fit and (keys.get("bridge") or {}).get("source") is not None:
        return "No calibration holds for bridges from bridge.source"
    if (result.fit or result.auto) and len(np.unique(result.subjects[~result.held_out])) < FEWEST_SHAPES:
        return f"Calibration takes {FEWEST_SHAPES} specimens or more"
    if result.closure and not result.model.observation_sd:
        return "To calibrate them, fit with a model.observation_sd above 0"
    return "To calibrate them, fit with model.calibrate: true"


def brief_held_out_rows(result: ResultFile) -> SummaryRows:
    """Give the held-out comparison with the best linear rival, and any loss to the model's own linearisation."""
    rivals = result.rivals
    if not (rivals and rivals.blend is not None and result.held_out.any()):
        return picked(held_out_rows(result), "held out")
    unseen = counted(result.held_out_units.sum(), f"unseen {result.family.unit}")
    gain = result.gain_over(rivals.blend)
    outcome = ("is no better than", "beats", "LOSES to")[gain.sign]
    rows = [("verdict", f"on {unseen}, the model {outcome} the best linear rival (gain {gain} nats)")]
    if rivals.linearised is not None:
        rows.append(("", _against_linearisation(result.gain_over(rivals.linearised))))
    return rows


def _against_linearisation(gain: MeanEstimate) -> str:
    outcome = ("gains nothing over", "beats", "LOSES to")[gain.sign]
    return f"the nonlinear fit {outcome} its own linearisation"


def held_out_rows(result: ResultFile) -> SummaryRows:
    if not (count := result.held_out_units.sum()):
        return []
    unit = result.family.unit
    rivals = result.rivals
    score = f"{result.gain_over(0)} nats a {unit}, on {count} {unit}s that the fit did not see"
    if not rivals:
        return [("held out", score)]
    rows = [("held out", f"{score}. {_NATS}")]
    named = {"blend baseline": rivals.blend, "PPCA baseline": rivals.ppca, "linearised": rivals.linearised}
    for label, rival in named.items():
        if rival is not None:
            own = MeanEstimate.of(rival[result.held_out], result.subjects[result.held_out])
            rank = f" at rank {rivals.ppca_rank}" if rival is rivals.ppca else ""
            rows.append((label, f"{own}{rank}; the model gains {result.gain_over(rival)}"))
    if rivals.blend is None:
        return rows
    blend = ("is no better than", "beats", "LOSES to")[result.gain_over(rivals.blend).sign]
    verdict = [("verdict", f"on these data the model {blend} the blend, the best linear rival")]
    if rivals.linearised is not None:
        verdict.append(("", _against_linearisation(result.gain_over(rivals.linearised))))
    floor = f"{rivals.noise_floor:.3g}: the least error allowed to the model and its rivals"
    if result.blur:
        floor += f". The shapes are smoother, so all are scored with white noise of {result.blur:.3g} added"
    return [*verdict, *rows, ("noise floor", floor)]


def measure_rows(result: ResultFile) -> SummaryRows:
    """Give the measures at as many modes as PCA needs for most of the variance."""
    if not (found := result.measures):
        return []
    last = min(int(np.searchsorted(found.compactness[1], _MOST_VARIANCE)), found.compactness.shape[1] - 1)
    (share, plain_share), (missed, plain_missed), (near, plain_near) = (x[:, last] for x in found)
    return [
        (
            "compactness",
            f"{counted(last + 1, 'mode')} hold {share:.0%} of the model's variance (plain PCA: {plain_share:.0%})",
        ),
        ("generalisation", f"they rebuild a left-out shape to {missed:.3g} a landmark (PCA: {plain_missed:.3g})"),
        ("specificity", f"a shape drawn along them is {near:.3g} from the nearest real one (PCA: {plain_near:.3g})"),
    ]


def pilot_rows(result: ResultFile) -> SummaryRows:
    if not (pilot := result.pilot):
        return []
    trial = f"in a short trial on {counted(len(pilot.gain), result.family.unit)}"
    if np.isnan(pilot.gain).any():
        return [("fit-em", f"is unlikely to work here: {trial}, its bridges overflowed")]
    found = f"{trial}, the nonlinear flow gained {pilot.mean} nats each over this linearised model"
    if pilot.promising:
        return [("fit-em", f"is likely to gain: {found}")]
    if np.median(pilot.ess) < _FEW_EFFECTIVE:
        return [("fit-em", f"would be slow, and showed no sign of a gain: {trial}, its bridges collapsed")]
    return [("fit-em", f"is unlikely to gain much: {found}")]


def likelihood_rows(result: ResultFile) -> SummaryRows:
    """Give the mean log-likelihood."""
    if not result.likelihoods:
        return []
    (values, errors, ess, _, _) = result.likelihoods
    unit = result.family.unit
    shortfall = result.shortfall
    likelihood = f"{values.mean():.2f} nats a {unit}"
    if not result.model.linearised:
        shared = shortfall.error * np.mean(~shortfall.full) if shortfall else 0
        likelihood += f" (Monte Carlo error {np.hypot(np.linalg.norm(errors) / len(ess), shared):.2g})"
    fitted = result.fitted if result.split is None else ~result.split
    if fitted is not None and fitted.any() and result.model.mode_count:
        likelihood += f", too high for the {fitted.sum()} {wording_of(result.model).fitted_rows}that were fitted"
    return [("log-likelihood", likelihood)]


def score_rows(result: ResultFile) -> SummaryRows:
    if not result.likelihoods:
        return []
    _, _, ess, bridges, rungs = result.likelihoods
    unit = result.family.unit
    shortfall = result.shortfall
    [(_, likelihood)] = likelihood_rows(result)
    if not result.held_out.any():
        likelihood += f". {_NATS.replace('shape', unit)}"
    if result.model.linearised:
        return [("log-likelihood", likelihood), ("bridges", "none: the linearised model's law is used exactly")]
    asked = result.first_bridges or bridges.min()
    each = f"each {unit}"
    if shortfall:
        ess, bridges, rungs = (np.asarray(x)[shortfall.full] for x in (ess, bridges, rungs))
        each = f"each of {counted(len(ess), unit)}"
    paths = f"{asked} random paths from the template to {each}, which give that score"
    if topped := int(np.sum(bridges > asked)):
        paths += f"; {counted(topped, unit)} got more, up to {bridges.max()}"
    worth = f"they count as {np.median(ess):.0f} for a typical {unit}, and {ess.min():.0f} at worst"
    rows = [
        ("log-likelihood", likelihood),
        ("bridges", paths),
        ("effective sample", f"{worth}; under {COLLAPSED} is too few"),
    ]
    if shortfall:
        quick = f"the other {np.sum(~shortfall.full)} got a few quick bridges, which on those fell short by "
        quick += f"{shortfall.mean:.2f} +- {shortfall.error:.2f} nats. That is added, and leaves each good to about "
        rows.append(("quick scores", f"{quick}{shortfall.scatter:.2g}. `bridge` scores them all in full"))
    if guides := ", ".join(f"{count} {rung.name.lower()}" for rung in Rung if (count := np.sum(rungs == rung))):
        rows.append(("guides", f"{guides}: ways to steer the bridges, the cheapest first"))
    if result.e_step and not np.isnan(result.e_step.bias):
        rows.append(("sampler", f"a costlier one would move the fit by {result.e_step.bias:.2f} standard errors"))
    if result.miss is not None:
        miss = f"{result.miss.mean():.3g} from its landmark on average"
        rows.append(("miss", f"a {result.scheme} bridge ends {miss}, a gap that counts as error"))
    return rows


def path_rows(result: ResultFile) -> SummaryRows:
    if not result.samples:
        return []
    exact = [("samples", "drawn exactly from the linearised model's law, and not by the flow")]
    return [
        *(exact if result.model.linearised else []),
        ("paths", f"{result.paths.shape[0]} kept, of {result.paths.shape[1] - 1} steps"),
    ]


def closure_rows(result: ResultFile) -> SummaryRows:
    if not ((closure := result.closure) and result.fit and (cost := result.fit.trace.cost) is not None):
        return []
    off = f"{closure.covariance_error:.1%} in a typical landmark's scatter, and by at most {closure.mean_error:.2f} sd"
    rows = [
        ("cost", f"{cost[-1]:.4g}: the mismatch in means and covariances that is left"),
        ("closure", f"the fit's approximate equations differ from a simulation by {off} in a mean"),
    ]
    fixed = [Key("amplitudes", index) for index, layer in enumerate(result.model.layers) if layer.centres is not None]
    vague = any(np.isinf(result.standard_errors.get(key, 0.0)).any() for key in fixed)
    if vague and not closure.between_landmarks:
        rows.append(("to determine more", "set fit_moments.between_landmarks: true"))
    return rows
