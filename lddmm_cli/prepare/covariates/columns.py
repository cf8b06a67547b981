"""Tell which covariates a run uses.

Only those are stored in its result, since a table's other columns may hold people's names and dates of birth.
"""

from collections.abc import Iterable

from ...config.schema import DataSpec
from ...io.labels import normalise_label
from ...io.lookup import REGISTRATION_TITLE, SIZE_TITLES
from ...model_setup.plan import Plan
from ...stats.design import Table, parse_variable
from ..data import PreparedData
from ..replicates import find_rater_column

_TERM_OPERATORS = "+*:/"  # In the order in which a term is split at them


def list_needed_columns(terms: Iterable[str], table: Table) -> list[str]:
    """List, once each, the titles of the columns that some terms read: "Sex*log(age)" reads sex and age.

    A bare title serves as a term. Each title is spelt as the `table` spells it, or as written if the table lacks it.
    """
    titles = []
    for term in terms:
        titles += _columns_in_term(term.strip(), table)
    return list(dict.fromkeys(titles))


def _columns_in_term(term: str, table: Table) -> list[str]:
    """List the titles that one term reads. It is split at an operator only if it is not itself a column's title."""
    title_within, _ = parse_variable(term, table)
    for name in term, title_within:
        if name in table:
            return [name]
        spellings = [title for title in table if normalise_label(title) == normalise_label(name)]
        if spellings:
            return spellings

    for operator in _TERM_OPERATORS:
        if operator in term:
            return list_needed_columns(term.split(operator), table)
    return [title_within]


def list_role_columns(spec: DataSpec) -> list[str]:
    """List the titles of the columns that a config's section `data` names as the subject, side, time and rater."""
    titles = [spec.subject, spec.side]
    if spec.time:
        titles.append(spec.time.column)
    if isinstance(spec.rater, str) and spec.rater != "auto":
        titles.append(spec.rater)
    return [title for title in titles if title]


def select_used_columns(data: PreparedData, plan: Plan) -> Table:
    """Return the table of only those covariates that a run uses, for its result to store.

    They are the columns that the `plan` asks for, those with a role such as the subject, and those that slddmm added.
    """
    table = data.raw.covariates
    named_titles = list_needed_columns([*plan.needed_covariates, *list_role_columns(plan.data)], table)
    used_titles = {*named_titles, *SIZE_TITLES, REGISTRATION_TITLE}
    if data.clock:
        used_titles.add(data.clock.covariate_title)

    if plan.data.subject and plan.data.rater == "auto":
        rater_title = find_rater_column(table, plan.data)
        if rater_title:
            used_titles.add(rater_title)

    return {title: cells for title, cells in table.items() if title in used_titles}
