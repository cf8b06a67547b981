"""The summaries of `info` and `compare`."""

from typing import Any

from ..io.landmarks import listing
from ..workflows.compare import Comparison
from ..workflows.info import Facts
from .summary import Rows, Summary


def describe(facts: Facts) -> Summary:
    """The facts for a reader: long lists cut short, and what is empty left out."""
    rows: Rows = []
    for key, value in facts.items():
        label = key.replace("_", " ") if key != "observation_sd" else key
        if key == "noise":
            rows += [(f"noise {i}", ", ".join(f"{k} {_brief(v)}" for k, v in x.items())) for i, x in enumerate(value)]
        elif key == "datasets":
            rows += [("warnings", text) for text in facts["warnings"]]
            rows.append((label, ", ".join(dict.fromkeys("/" + name.split("/")[0] for name in value))))
        elif key == "cannot_run":
            rows += [(label, f"{command}: {reason}") for command, reason in value.items()]
        elif key not in ("file", "kind", "warnings", "config") and value not in (None, []):
            rows.append((label, _brief(value)))
    return Summary(f"{facts['file']}: {facts['kind']}", rows)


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
    ]
    return Summary(f"compare: log-likelihoods of {found.shapes} shapes, in nats a shape", rows)
