"""Write the summary's rows on how a computation went: its log-likelihoods and bridges, its paths, or its closure.

A *unit* is what has one log-likelihood: a shape, or a subject with all its visits. A fit of many units may score only
some in full, and give the others a *quick* score that is corrected by the mean shortfall.
"""

import numpy as np

from ..inference.bridges.bounded import Shortfall
from ..inference.bridges.proposals import ProposalLevel
from ..inference.bridges.weighted_moments import MIN_RELIABLE_ESS
from ..io.results.file import ResultFile
from ..io.results.records import Likelihoods
from ..views.wording import wording_of
from .estimates import fixed_field_amplitude_keys
from .summary import SummaryRows, format_count


def likelihood_rows(result: ResultFile) -> SummaryRows:
    """Return a row with the mean log-likelihood of the result's shapes, if they were scored."""
    if not result.likelihoods:
        return []
    return [("log-likelihood", _describe_mean_likelihood(result, result.likelihoods))]


def score_rows(result: ResultFile) -> SummaryRows:
    """Return rows with the mean log-likelihood, and with the number and the quality of the bridges that gave it."""
    likelihoods = result.likelihoods
    if not likelihoods:
        return []

    text = _describe_mean_likelihood(result, likelihoods)
    if not result.held_out.any():  # Otherwise the held-out score has explained nats.
        text += f". One nat more means that a {result.family.unit} is 2.7 times as probable"
    rows = [("log-likelihood", text)]

    if result.model.linearised:
        rows.append(("bridges", "none: the linearised model's law is used exactly"))
        return rows

    rows += _bridge_rows(result, likelihoods)
    if result.e_step and not np.isnan(result.e_step.bias):
        rows.append(("sampler", f"a costlier one would move the fit by {result.e_step.bias:.2f} standard errors"))
    if result.miss is not None:
        miss = f"{result.miss.mean():.3g} from its landmark on average"
        rows.append(("miss", f"a {result.scheme} bridge ends {miss}, a gap that counts as error"))
    return rows


def _describe_mean_likelihood(result: ResultFile, likelihoods: Likelihoods) -> str:
    """Give the mean log-likelihood, with its Monte Carlo error, and a caution if modes were learned from the shapes."""
    model = result.model
    text = f"{likelihoods.log_likelihood.mean():.2f} nats a {result.family.unit}"
    if not model.linearised:
        text += f" (Monte Carlo error {_monte_carlo_error(likelihoods, result.shortfall):.2g})"

    is_fitted = result.fitted if result.split is None else ~result.split
    if is_fitted is not None and is_fitted.any() and model.mode_count:
        text += f", too high for the {is_fitted.sum()} {wording_of(model).fitted_rows}that were fitted"
    return text


def _monte_carlo_error(likelihoods: Likelihoods, shortfall: Shortfall | None) -> float:
    """Return the Monte Carlo standard error of the mean log-likelihood of n units.

    The units' own errors e_i are independent. The quick scores, which are a share f of all, also have in common the
    error s of their correction. Together these give sqrt(sum(e_i^2) / n^2 + (f s)^2).
    """
    independent_error = np.linalg.norm(likelihoods.log_likelihood_se) / len(likelihoods.ess)
    shared_error = shortfall.error * np.mean(~shortfall.full) if shortfall else 0
    return float(np.hypot(independent_error, shared_error))


def _bridge_rows(result: ResultFile, likelihoods: Likelihoods) -> SummaryRows:
    """Say how many bridges the units that were scored in full got, what those were worth, and how they were guided."""
    unit = result.family.unit
    shortfall = result.shortfall
    ess = likelihoods.ess
    bridge_counts = likelihoods.bridges
    proposal_levels = np.asarray(likelihoods.rung)
    first_count = result.first_bridges or bridge_counts.min()

    targets = f"each {unit}"
    if shortfall:
        ess = ess[shortfall.full]
        bridge_counts = bridge_counts[shortfall.full]
        proposal_levels = proposal_levels[shortfall.full]
        targets = f"each of {format_count(len(ess), unit)}"

    count_text = f"{first_count} random paths from the template to {targets}, which give that score"
    topped_up_count = int(np.sum(bridge_counts > first_count))
    if topped_up_count:
        count_text += f"; {format_count(topped_up_count, unit)} got more, up to {bridge_counts.max()}"

    ess_text = (
        f"they count as {np.median(ess):.0f} for a typical {unit}, and {ess.min():.0f} at worst; "
        f"under {MIN_RELIABLE_ESS} is too few"
    )
    rows = [("bridges", count_text), ("effective sample", ess_text)]
    if shortfall:
        rows.append(("quick scores", _describe_quick_scores(shortfall)))

    guides = []
    for level in ProposalLevel:
        unit_count = np.sum(proposal_levels == level)
        if unit_count:
            guides.append(f"{unit_count} {level.name.lower()}")
    if guides:
        rows.append(("guides", f"{', '.join(guides)}: ways to steer the bridges, the cheapest first"))
    return rows


def _describe_quick_scores(shortfall: Shortfall) -> str:
    """Say how many shapes or subjects got only a cheap log-likelihood, and what was added to correct its bias.

    The `shortfall` is how far such cheap estimates fell below full ones, where both were computed.
    """
    return (
        f"the other {np.sum(~shortfall.full)} got a few quick bridges, which on those fell short by "
        f"{shortfall.mean:.2f} +- {shortfall.error:.2f} nats. That is added, and leaves each good to about "
        f"{shortfall.scatter:.2g}. `bridge` scores them all in full"
    )


def path_rows(result: ResultFile) -> SummaryRows:
    """Return rows for a simulation: how many paths it kept, and whether its shapes were drawn without the flow."""
    if not result.samples:
        return []

    rows = []
    if result.model.linearised:
        rows.append(("samples", "drawn exactly from the linearised model's law, and not by the flow"))
    path_count, time_count = result.paths.shape[:2]
    rows.append(("paths", f"{path_count} kept, of {time_count - 1} steps"))
    return rows


def closure_rows(result: ResultFile) -> SummaryRows:
    """Return rows for a fit by moments: its final cost, and how far its moment equations differ from a simulation."""
    closure = result.closure
    if not (closure and result.fit):
        return []
    costs = result.fit.trace.cost
    if costs is None:
        return []

    closure_text = (
        f"the fit's approximate equations differ from a simulation by {closure.covariance_error:.1%} in a typical "
        f"landmark's scatter, and by at most {closure.mean_error:.2f} sd in a mean"
    )
    rows = [
        ("cost", f"{costs[-1]:.4g}: the mismatch in means and covariances that is left"),
        ("closure", closure_text),
    ]

    amplitude_errors = [result.standard_errors.get(key, 0.0) for key in fixed_field_amplitude_keys(result.model)]
    has_poor_amplitudes = any(np.isinf(errors).any() for errors in amplitude_errors)
    if has_poor_amplitudes and not closure.between_landmarks:
        rows.append(("to determine more", "set fit_moments.between_landmarks: true"))
    return rows
