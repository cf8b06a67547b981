"""Write the summaries of `info`, `compare` and `warp`."""

from typing import Any

import numpy as np

from ..io.landmarks import listing
from ..views.outcomes import Comparison, Facts, Warped
from .summary import Summary, SummaryRows

_OWN = (
    "the model puts that down to each landmark's own variation (a layer of scale 0) or to error, which moves "
    "nothing around it. --exact takes the landmarks all the way"
)
_SMOOTH = "log_volume_sd is that of the smooth deformation alone. A real specimen often differs by far more"
_IN_SUMMARY = {
    *("shapes", "landmarks", "dimension", "align", "series", "effects", "converged", "checks"),
    *("momentum", "noise", "observation_sd", "modes", "tails", "likelihood_ignores"),
    *("mean_log_likelihood", "median_ess"),
}
_MOST_INPUTS = 6
_NEGLIGIBLE = 0.01  # Of a warp's motion


def describe_result(facts: Facts, summary: Summary) -> Summary:
    """Follow a result's whole summary by the facts about its file."""
    of_file = describe({key: value for key, value in facts.items() if key not in _IN_SUMMARY})
    return Summary(summary.title, [*summary.rows, (of_file.title, ""), *of_file.rows])


def describe(facts: Facts) -> Summary:
    """Return the facts for a reader: long lists cut short, and what is empty left out."""
    rows: SummaryRows = []
    for key, value in facts.items():
        label = key.replace("_", " ") if key != "observation_sd" else key
        if key == "noise":
            rows += [(f"noise {i}", ", ".join(f"{k} {_brief(v)}" for k, v in x.items())) for i, x in enumerate(value)]
        elif key == "datasets":
            rows += [("warnings", text) for text in facts["warnings"]]
            rows.append((label, ", ".join(dict.fromkeys("/" + name.split("/")[0] for name in value))))
        elif key == "inputs":
            rows += _input_rows(value)
        elif key == "checks":
            rows.append((label, ", ".join(f"{check['name']} {check['status']}" for check in value)))
        elif key == "cannot_run":
            rows += [(label, f"{command}: {reason}") for command, reason in value.items()]
        elif key not in ("file", "kind", "warnings", "config") and value not in (None, []):
            rows.append((label, _brief(value)))
    return Summary(f"{facts['file']}: {facts['kind']}", rows)


def _input_rows(digests: dict[str, str]) -> SummaryRows:
    """List the first input files, each with the beginning of its SHA-256."""
    texts = [f"{digest[:12]}  {path}" for path, digest in digests.items()]
    if len(texts) > _MOST_INPUTS:
        texts[_MOST_INPUTS:] = [f"and {len(texts) - _MOST_INPUTS} more, which --json lists"]
    return [("" if row else "inputs", text) for row, text in enumerate(texts)]


def _brief(value: Any) -> str:
    if isinstance(value, list):
        return listing(map(_brief, value), 6)
    if isinstance(value, bool):
        return "yes" if value else "no"
    return f"{value:.6g}" if isinstance(value, float) else str(value)


def verdict(found: Comparison, first: str, second: str) -> Summary:
    better = first if found.difference > 0 else second
    clear = abs(found.difference) > 2 * found.standard_error
    difference = f"{found.difference:.2f} +- {found.standard_error:.2f}"
    rows = [
        ("first", f"{found.first:.2f}  {first}"),
        ("second", f"{found.second:.2f}  {second}"),
        ("difference", f"{difference} (Monte Carlo part {found.monte_carlo_error:.2g})"),
        ("better", better if clear else "neither, within two standard errors"),
        ("nats", f"one more means that a {found.unit} is 2.7 times as probable"),
    ]
    return Summary(f"compare: log-likelihoods of {found.shapes} {found.unit}s, in nats a {found.unit}", rows)


def warped(done: Warped) -> Summary:
    rows = [("motion", f"the landmarks go {done.motion:.3g} (root mean square), apart from any change of pose")]
    if not np.isnan(done.unmatched).all():
        miss = np.sqrt(np.nanmean(done.unmatched**2))
        worst = np.nanargmax(done.unmatched)
        share = f" ({miss / done.motion:.0%} of the motion)" if done.motion > miss / 10 else ""
        where = f"and most at landmark {done.labels[worst]}: {done.unmatched[worst]:.3g}"
        rows.append(("unmatched", f"{miss:.3g} in root mean square{share}, {where}"))
        if not done.exact and miss > _NEGLIGIBLE * done.motion:
            rows.append(("", _OWN))
    if done.volume:
        rows.append(("local volume", "changes by factors of {:.3g} to {:.3g}".format(*done.volume)))
        if done.bridged:
            rows.append(("", _SMOOTH))
    return Summary(f"warp: {done.what}, from {done.start} to {done.goal}", [*rows, ("wrote", listing(done.files, 3))])
