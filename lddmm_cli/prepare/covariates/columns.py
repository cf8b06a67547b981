"""Tell which covariates a run uses. A table may have names and birth dates in others, so only these are stored."""

from collections.abc import Iterable

from ...config.schema import Data
from ...io.labels import folded
from ...io.lookup import MATCHED, SIZES
from ...model_setup.plan import Plan
from ...stats.design import Table, source_of
from ..data import PreparedData
from ..replicates import rater_column


def columns_in(terms: Iterable[str], table: Table) -> list[str]:
    """List the columns that some terms or titles read: as the table spells them, or as written if it lacks them."""
    return list(dict.fromkeys(title for term in terms for title in _columns_of(term.strip(), table)))


def _columns_of(term: str, table: Table) -> list[str]:
    for name in term, source_of(term, table)[0]:
        if name in table:
            return [name]
        if alike := [title for title in table if folded(title) == folded(name)]:
            return alike
    if operator := next((sign for sign in "+*:/" if sign in term), None):
        return columns_in(term.split(operator), table)
    return [source_of(term, table)[0]]


def named_by(spec: Data) -> list[str]:
    """List the columns that a config's section `data` gives a role."""
    rater = spec.rater if isinstance(spec.rater, str) and spec.rater != "auto" else None
    return [title for title in (spec.subject, spec.side, spec.time.column if spec.time else None, rater) if title]


def used_columns(data: PreparedData, plan: Plan) -> Table:
    """Keep the columns of the model, those that have a role in the data, and those that slddmm added."""
    table = data.raw.covariates
    used = {*columns_in([*plan.asked, *named_by(plan.data)], table), *SIZES, MATCHED}
    if data.clock:
        used.add(data.clock.title)
    if plan.data.subject and plan.data.rater == "auto" and (rater := rater_column(table, plan.data)):
        used.add(rater)
    return {title: cells for title, cells in table.items() if title in used}
