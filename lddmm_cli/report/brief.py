"""Write the short summary that a command prints: the verdict, the findings and the model, in about twenty lines."""

import shlex

from ..io.results.file import ResultFile
from ..notices import FAILED
from ..views.variance import VarianceParts, format_share
from .computation import likelihood_rows
from .effects import brief_effect_rows, replicate_rows
from .estimates import describe_layer_size, describe_observation_sd, linear_fallback_rows, mode_rows, momentum_rows
from .goodness_of_fit import brief_held_out_rows, brief_model_check_rows, calibration_rows, pilot_rows
from .registration import failed_scan_rows
from .series import course_rows, forecast_skill_rows, missing_slope_rows, role_rows, trend_rows
from .shapes import filled_in_rows, subject_rows, unusual_rows, variation_rows
from .summary import SummaryRows, select_rows
from .variance import can_split_variance, idle_layer_rows
from .verdict import trust_rows

_NOISE_EXPLANATION = "Noise is random pushes, with a reach (scale) and a strength (amplitudes)"


def brief_rows(result: ResultFile) -> SummaryRows:
    """Return all the rows of a result's short summary. The last one says how to see the whole summary."""
    rows = _verdict_rows(result)

    finding_rows = _finding_rows(result)
    if finding_rows:
        rows.append(("What the shapes show", ""))
        rows += finding_rows

    if result.model.course:
        rows += _series_model_rows(result)
    else:
        rows += _shape_model_rows(result)
    rows += _given_effect_rows(result)

    file = shlex.quote(result.name) if result.path else "RESULT"
    rows.append((f"For the rest, add --verbose or run: slddmm info {file}", ""))
    return rows


def _verdict_rows(result: ResultFile) -> SummaryRows:
    """Return the rows that say whether to trust the result. Every failed check and lost comparison is among them."""
    rows = select_rows(trust_rows(result), "trust", FAILED, "converged")
    rows += failed_scan_rows(result)
    rows += brief_model_check_rows(result)
    rows += select_rows(forecast_skill_rows(result), "forecasts")
    rows += brief_held_out_rows(result)
    if result.pilot and result.pilot.is_promising:
        rows += pilot_rows(result)
    if not result.calibrated_shape_count:
        rows += calibration_rows(result)
    return rows


def _finding_rows(result: ResultFile) -> SummaryRows:
    """Return the rows on what the shapes show: chiefly the estimates of a fit, or else the scores of the shapes."""
    rows = subject_rows(result)
    rows += select_rows(variation_rows(result), "variation", "leading modes")
    if result.fit:
        rows += select_rows(trend_rows(result), "time", "trend")
        rows += brief_effect_rows(result)

    rows += select_rows(replicate_rows(result), "repeatability", "rater bias")
    rows += select_rows(course_rows(result), "course")
    rows += missing_slope_rows(result)

    if not result.fit:
        rows += unusual_rows(result)
        rows += likelihood_rows(result)
    rows += filled_in_rows(result)
    return rows


def _shape_model_rows(result: ResultFile) -> SummaryRows:
    """Return a heading and a row for each part of a model of single shapes, led by its share of the variance."""
    model = result.model
    rows = mode_rows(model)
    for index, layer in enumerate(model.layers):
        if not layer.measured:
            rows.append((f"noise {index}", describe_layer_size(result, index)))
    rows.append(("observation_sd", describe_observation_sd(result, verbose=False)))

    heading = "The model"
    if can_split_variance(result):
        heading = "The model, by share of the variance"
        parts = VarianceParts.of(model)
        rows = _prefix_shares(rows, parts, has_modes=bool(model.mode_count))
        rows += idle_layer_rows(model, parts)

    return [
        (f"{heading}. {_NOISE_EXPLANATION}", ""),
        *rows,
        *linear_fallback_rows(result),
        *momentum_rows(model),
    ]


def _prefix_shares(rows: SummaryRows, parts: VarianceParts, *, has_modes: bool) -> SummaryRows:
    """Put a share of the variance before each text. The `rows` are for any modes, each layer, and the error."""
    row_parts = [*parts.layers.values(), parts.error]
    if has_modes:
        row_parts.insert(0, parts.modes)

    rows_with_shares = []
    for (label, text), part in zip(rows, row_parts, strict=True):
        share = format_share(parts.share(part))
        rows_with_shares.append((label, f"{share:>4}  {text}"))
    return rows_with_shares


def _series_model_rows(result: ResultFile) -> SummaryRows:
    """Return a heading, and rows for the baseline, the noise in time and each visit's error of a model of series."""
    all_trend_rows = trend_rows(result)
    rows = [("The model", "")]
    if not result.fit:  # A fit has the span of time among its findings.
        rows += select_rows(all_trend_rows, "time")
    if can_split_variance(result):
        rows += role_rows(result)
    rows += select_rows(all_trend_rows, "each visit")
    return rows


def _given_effect_rows(result: ResultFile) -> SummaryRows:
    """Name the effects of a model that was not fitted in this run. The effects of a fit are among its findings."""
    if result.fit or not result.effects:
        return []
    return [("effects", ", ".join(result.effects.design.terms))]
