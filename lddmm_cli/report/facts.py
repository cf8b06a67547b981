"""Write the summaries of the commands `info`, `compare` and `warp`, which store no result."""

import numpy as np

from ..io.landmarks import format_list
from ..views.outcomes import Comparison, Facts, WarpOutcome
from .summary import Summary, SummaryRows, rows_under_label

_UNMATCHED_NOTE = (
    "the model puts that down to each landmark's own variation (a layer of scale 0) or to error, which moves "
    "nothing around it. --exact takes the landmarks all the way"
)
_VOLUME_SPREAD_NOTE = "log_volume_sd is that of the smooth deformation alone. A real specimen often differs by far more"

# The facts that a result's own summary states, so that `info` need not repeat them.
_FACTS_IN_SUMMARY = {
    "shapes",
    "landmarks",
    "dimension",
    "align",
    "series",
    "effects",
    "converged",
    "checks",
    "momentum",
    "noise",
    "observation_sd",
    "modes",
    "tails",
    "likelihood_ignores",
    "mean_log_likelihood",
    "median_ess",
}
# The facts that get no row where they stand. The first two make the title, and the warnings go with the datasets.
_FACTS_WITHOUT_ROW = ("file", "kind", "warnings", "config")

# The most input files that `info` lists. A judgement.
_MAX_INPUTS = 6
# The most items of any other list that it shows. A judgement.
_MAX_ITEMS = 6
# How many hexadecimal digits of an input's SHA-256 it shows. A convention.
_DIGEST_DIGITS = 12
# The most written files that `warp` names. A judgement.
_MAX_WRITTEN_FILES = 3
# A miss below this share of a warp's motion needs no explanation. A round number, not tuned.
_NEGLIGIBLE_MISS = 0.01


def append_file_facts(facts: Facts, summary: Summary) -> Summary:
    """Return a result's whole `summary`, followed by those `facts` about its file that the summary does not state."""
    file_facts = {key: value for key, value in facts.items() if key not in _FACTS_IN_SUMMARY}
    file_summary = summarise_facts(file_facts)
    heading = (file_summary.title, "")
    return Summary(summary.title, [*summary.rows, heading, *file_summary.rows])


def summarise_facts(facts: Facts) -> Summary:
    """Return a summary of the `facts` that `info` found, with long lists cut short and empty values left out."""
    rows: SummaryRows = []
    for key, value in facts.items():
        label = key if key == "observation_sd" else key.replace("_", " ")
        if key == "noise":
            rows += _layer_rows(value)
        elif key == "datasets":
            rows += [("warnings", warning) for warning in facts["warnings"]]
            top_groups = dict.fromkeys("/" + path.split("/")[0] for path in value)
            rows.append((label, ", ".join(top_groups)))
        elif key == "inputs":
            rows += _input_rows(value)
        elif key == "checks":
            outcomes = [f"{check['name']} {check['status']}" for check in value]
            rows.append((label, ", ".join(outcomes)))
        elif key == "cannot_run":
            rows += [(label, f"{command}: {reason}") for command, reason in value.items()]
        elif key not in _FACTS_WITHOUT_ROW and value not in (None, []):
            rows.append((label, _format_value(value)))
    return Summary(f"{facts['file']}: {facts['kind']}", rows)


def _layer_rows(layers: list[Facts]) -> SummaryRows:
    """Return a summary row for each noise layer, which lists its facts by name and value."""
    rows = []
    for index, layer in enumerate(layers):
        settings = [f"{name} {_format_value(value)}" for name, value in layer.items()]
        rows.append((f"noise {index}", ", ".join(settings)))
    return rows


def _input_rows(digests: dict[str, str]) -> SummaryRows:
    """List the first input files, each with the beginning of its SHA-256. The `digests` are by path."""
    texts = [f"{digest[:_DIGEST_DIGITS]}  {path}" for path, digest in digests.items()]
    omitted_count = len(texts) - _MAX_INPUTS
    if omitted_count > 0:
        texts = [*texts[:_MAX_INPUTS], f"and {omitted_count} more, which --json lists"]
    return rows_under_label("inputs", texts)


def _format_value(value: object) -> str:
    """Return a value as text: a list cut short if long, a boolean as yes or no, and a float to six digits."""
    if isinstance(value, list):
        return format_list(map(_format_value, value), _MAX_ITEMS)
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float):
        return f"{value:.6g}"
    return str(value)


def summarise_comparison(comparison: Comparison, first_name: str, second_name: str) -> Summary:
    """Return the summary of a `comparison` of two named results.

    One is called better only if it leads by more than two standard errors.
    """
    if abs(comparison.difference) > 2 * comparison.standard_error:
        better = first_name if comparison.difference > 0 else second_name
    else:
        better = "neither, within two standard errors"

    unit = comparison.unit
    difference = f"{comparison.difference:.2f} +- {comparison.standard_error:.2f}"
    rows = [
        ("first", f"{comparison.first:.2f}  {first_name}"),
        ("second", f"{comparison.second:.2f}  {second_name}"),
        ("difference", f"{difference} (Monte Carlo part {comparison.monte_carlo_error:.2g})"),
        ("better", better),
        ("nats", f"one more means that a {unit} is 2.7 times as probable"),
    ]
    return Summary(f"compare: log-likelihoods of {comparison.shapes} {unit}s, in nats a {unit}", rows)


def summarise_warp(outcome: WarpOutcome) -> Summary:
    """Return the summary of a warp: how far the landmarks went and missed, the change of volume, and the files."""
    rows = [("motion", f"the landmarks go {outcome.motion:.3g} (root mean square), apart from any change of pose")]
    rows += _unmatched_rows(outcome)

    if outcome.volume_range:
        least, greatest = outcome.volume_range
        rows.append(("local volume", f"changes by factors of {least:.3g} to {greatest:.3g}"))
        if outcome.has_volume_spread:
            rows.append(("", _VOLUME_SPREAD_NOTE))

    rows.append(("wrote", format_list(outcome.files, _MAX_WRITTEN_FILES)))
    return Summary(f"warp: {outcome.description}, from {outcome.start} to {outcome.goal}", rows)


def _unmatched_rows(outcome: WarpOutcome) -> SummaryRows:
    """Say by how much the warp's landmarks miss their goals, and why, if that is more than a little."""
    misses = outcome.landmark_misses
    if np.isnan(misses).all():
        return []

    rms_miss = np.sqrt(np.nanmean(misses**2))
    text = f"{rms_miss:.3g} in root mean square"
    if outcome.motion > rms_miss / 10:  # A share of next to no motion would say nothing.
        text += f" ({rms_miss / outcome.motion:.0%} of the motion)"
    worst = np.nanargmax(misses)
    text += f", and most at landmark {outcome.labels[worst]}: {misses[worst]:.3g}"

    rows = [("unmatched", text)]
    if not outcome.is_exact and rms_miss > _NEGLIGIBLE_MISS * outcome.motion:
        rows.append(("", _UNMATCHED_NOTE))
    return rows
