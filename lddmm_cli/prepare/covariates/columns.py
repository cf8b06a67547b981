"""Tell which covariates a run uses.

Only those are stored in its result, since a table's other columns may hold people's names and dates of birth.
"""

from collections.abc import Iterable

from ...config.schema import Data
from ...io.labels import folded
from ...io.lookup import MATCHED, SIZES
from ...model_setup.plan import Plan
from ...stats.design import Table, source_of
from ..data import PreparedData
from ..replicates import rater_column

_TERM_OPERATORS = "+*:/"  # In the order in which a term is split at them


def columns_in(terms: Iterable[str], table: Table) -> list[str]:
    """List, once each, the titles of the columns that some terms read: "Sex*log(age)" reads sex and age.

    A bare title serves as a term. Each title is spelt as the `table` spells it, or as written if the table lacks it.
    """
    titles = []
    for term in terms:
        titles += _columns_in_term(term.strip(), table)
    return list(dict.fromkeys(titles))


def _columns_in_term(term: str, table: Table) -> list[str]:
    """List the titles that one term reads. It is split at an operator only if it is not itself a column's title."""
    title_within, _ = source_of(term, table)
    for name in term, title_within:
        if name in table:
            return [name]
        spellings = [title for title in table if folded(title) == folded(name)]
        if spellings:
            return spellings

    for operator in _TERM_OPERATORS:
        if operator in term:
            return columns_in(term.split(operator), table)
    return [title_within]


def named_by(spec: Data) -> list[str]:
    """List the titles of the columns that a config's section `data` names as the subject, side, time and rater."""
    titles = [spec.subject, spec.side]
    if spec.time:
        titles.append(spec.time.column)
    if isinstance(spec.rater, str) and spec.rater != "auto":
        titles.append(spec.rater)
    return [title for title in titles if title]


def used_columns(data: PreparedData, plan: Plan) -> Table:
    """Return the table of only those covariates that a run uses, for its result to store.

    They are the columns that the `plan` asks for, those with a role such as the subject, and those that slddmm added.
    """
    table = data.raw.covariates
    named_titles = columns_in([*plan.asked, *named_by(plan.data)], table)
    used_titles = {*named_titles, *SIZES, MATCHED}
    if data.clock:
        used_titles.add(data.clock.title)

    if plan.data.subject and plan.data.rater == "auto":
        rater_title = rater_column(table, plan.data)
        if rater_title:
            used_titles.add(rater_title)

    return {title: cells for title, cells in table.items() if title in used_titles}
