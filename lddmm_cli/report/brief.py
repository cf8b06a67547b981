"""Write the short summary that a command prints: the verdict, the findings and the model, in about twenty lines."""

import shlex

from ..io.results.file import ResultFile
from ..notices import FAILED
from ..views.variance import VarianceParts, share_words
from .effects import brief_effect_rows, replicate_rows
from .estimates import bending_rows, error_words, layer_size_words, mode_rows, momentum_rows
from .goodness_of_fit import brief_check_rows, brief_held_out_rows, calibration_rows, likelihood_rows, pilot_rows
from .registration import failed_scan_rows
from .series import course_rows, missing_slope_rows, skill_rows, trend_rows
from .shapes import filled_in_rows, subject_rows, unusual_rows, variation_rows
from .summary import SummaryRows, picked
from .variance import can_split, idle_layer_rows, role_rows
from .verdict import trust_rows

_NOISE = "Noise is random pushes, with a reach (scale) and a strength (amplitudes)"


def brief_rows(result: ResultFile) -> SummaryRows:
    rows = _verdict(result)
    if findings := _findings(result):
        rows += [("What the shapes show", ""), *findings]
    rows += _series_model(result) if result.model.course else _model(result)
    file = shlex.quote(result.name) if result.path else "RESULT"
    return [*rows, (f"For the rest, add --verbose or run: slddmm info {file}", "")]


def _verdict(result: ResultFile) -> SummaryRows:
    """Say whether to trust the result. Whatever failed or lost is here."""
    rows = picked(trust_rows(result), "trust", FAILED, "converged")
    rows += failed_scan_rows(result)
    rows += brief_check_rows(result)
    rows += picked(skill_rows(result), "forecasts")
    rows += brief_held_out_rows(result)
    if result.pilot and result.pilot.promising:
        rows += pilot_rows(result)
    if not result.calibrated:
        rows += calibration_rows(result)
    return rows


def _findings(result: ResultFile) -> SummaryRows:
    rows = subject_rows(result)
    rows += picked(variation_rows(result), "variation", "leading modes")
    if result.fit:
        rows += picked(trend_rows(result), "time", "trend")
        rows += brief_effect_rows(result)
    rows += picked(replicate_rows(result), "repeatability", "rater bias")
    rows += picked(course_rows(result), "course")
    rows += missing_slope_rows(result)
    if not result.fit:
        rows += unusual_rows(result)
        rows += likelihood_rows(result)
    return rows + filled_in_rows(result)


def _model(result: ResultFile) -> SummaryRows:
    """Give a row to each part of a model of single shapes, led by its share of the variance if that is known."""
    model = result.model
    layers = [index for index, layer in enumerate(model.layers) if not layer.measured]
    layer_rows = [(f"noise {index}", layer_size_words(result, index)) for index in layers]
    rows = [*mode_rows(model), *layer_rows, ("observation_sd", error_words(result, verbose=False))]
    heading = "The model"
    if can_split(result):
        parts = VarianceParts.of(model)
        in_order = [*([parts.modes] if model.mode_count else []), *parts.layers.values(), parts.error]
        shares = [share_words(parts.share(part)) for part in in_order]
        rows = [(label, f"{share:>4}  {text}") for (label, text), share in zip(rows, shares, strict=True)]
        rows += idle_layer_rows(model, parts)
        heading = "The model, by share of the variance"
    return [(f"{heading}. {_NOISE}", ""), *rows, *bending_rows(result), *momentum_rows(model), *_given_effects(result)]


def _series_model(result: ResultFile) -> SummaryRows:
    rows = [] if result.fit else picked(trend_rows(result), "time")
    if can_split(result):
        rows += role_rows(result)
    rows += picked(trend_rows(result), "each visit")
    return [("The model", ""), *rows, *_given_effects(result)]


def _given_effects(result: ResultFile) -> SummaryRows:
    """Name the effects of a model that was not fitted here. Those of a fit are among its findings."""
    if result.fit or not result.effects:
        return []
    return [("effects", ", ".join(result.effects.design.terms))]
