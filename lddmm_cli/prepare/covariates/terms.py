"""Expand the terms of `model.effects` into a design, and check other shapes' covariates against a fitted design.

A *variable* is a covariate as a term names it: "age", "log(age)" or "factor(site)". A *term* is one variable, or a
product such as "sex:age". The user may also write "a+b" for two terms, "a*b" to cross two variables, and "a/b" to nest
b within a.
"""

import re
from collections.abc import Iterator, Sequence
from itertools import combinations

import numpy as np

from ...core.arrays import Indices, Mask
from ...io.labels import normalise_label
from ...io.landmarks import Landmarks, format_list
from ...io.listed import SpecimenWarning, WarningEntry
from ...io.lookup import resolve_column_title
from ...notices import warn
from ...stats.clock import Clock
from ...stats.design import Design, Table, Variable, parse_variable, split_term
from ...stats.regression import column_space_basis, with_intercept
from ...values import ConfigKeyError
from .term_checks import EFFECTS_KEY, require_estimable, require_usable_cells

# A value is warned of if it lies outside the fitted range by more than this share of that range. A judgement: a
# straight line is a poor guess much beyond its data.
_MAX_EXTRAPOLATION = 0.25

# The most variables that may be crossed with one another, which gives 63 terms. A bound beyond any use.
_MAX_CROSSED_VARIABLES = 6

_LOG_ARGUMENT = re.compile(r"\blog\(\s*([^*+:]+?)\s*\)")

# Each term as it is spelt, under the sorted names of its variables, so that "a:b" and "b:a" are one term
_TermsByVariables = dict[tuple[str, ...], str]


def build_design(
    written_terms: Sequence[str], data: Landmarks, subjects: Indices, is_fitted: Mask, clock: Clock | None = None
) -> Design:
    """Return the design of some terms for all the shapes. It is refused unless the fitted shapes can estimate it.

    Parameters
    ----------
    written_terms
        The items of model.effects, such as "sex*log(age)".
    data
        The shapes, with their covariates.
    subjects
        `(shapes,)`: each shape's subject, numbered from 0.
    is_fitted
        `(shapes,)`: which shapes will be fitted, and are not held out.
    clock
        That of a series. Its time becomes the first term, and stands in for its column in the other terms.
    """
    if clock:
        written_terms = [clock.covariate_title, *written_terms]
    terms = expand_terms(written_terms, data.covariates, clock)

    titles = Design(terms, data.covariates).covariate_titles
    design = Design(terms, {title: data.covariates[title] for title in titles})
    require_usable_cells(design.variables.values(), data.covariates, data.names, EFFECTS_KEY)
    require_estimable(design, data.names, subjects, is_fitted)
    return design


def drop_time_terms(design: Design, clock: Clock) -> Design | None:
    """Return a design without its terms of the clock's time alone, or None if no other term is left.

    A model of series has its trend for those terms.
    """
    other_terms = [term for term in design.terms if set(split_term(term, design.covariates)) != {clock.covariate_title}]
    return design.with_terms(other_terms)


def expand_terms(written_terms: Sequence[str], table: Table, clock: Clock | None = None) -> tuple[str, ...]:
    """Expand the items of model.effects into single terms, each once, with titles spelt as the `table` spells them.

    So "a*b" gives a, b and a:b, and "a/b" gives a and a:b. Terms of fewer variables come first. A product is refused
    without its lower terms, unless it is nested. With a `clock`, the clock's own time stands in for its column.
    """
    terms: _TermsByVariables = {}
    nested_terms: _TermsByVariables = {}
    for formula in _split_sums(written_terms, table):
        if _has_only_titles(formula, table):
            outer_formula = formula
            inner_variables = []
        else:
            outer_formula, *inner_variables = formula.split("/")

        products = _expand_crossing(outer_formula, table, clock)
        for names in products:
            terms.setdefault(tuple(sorted(names)), ":".join(names))

        names = products[-1]  # The product of all the outer variables
        for variable in inner_variables:
            names = [*names, _spell_variable(variable.strip(), table, clock)]
            _require_factors(names, table)
            nested_terms[tuple(sorted(names))] = ":".join(names)

    _require_lower_terms(terms)
    for term in nested_terms.values():
        inner_name = split_term(term, table)[-1]
        if (inner_name,) in terms:
            raise ConfigKeyError(EFFECTS_KEY, f"has {inner_name!r} both alone and nested. Keep one")

    terms |= nested_terms
    return tuple(terms[names] for names in sorted(terms, key=len))


def _split_sums(written_terms: Sequence[str], table: Table) -> Iterator[str]:
    """Yield the parts of each item between its plus signs. An item that is a column's title stays whole."""
    for item in written_terms:
        summands = [item] if item in table else item.split("+")
        for summand in summands:
            yield summand.strip()


def _has_only_titles(formula: str, table: Table) -> bool:
    """Tell whether every variable of a formula is a column, so that any slash in it is only a part of a title."""
    if formula in table:
        return True
    normal_titles = {normalise_label(title) for title in table}
    for term in formula.split("*"):
        for variable in split_term(term.strip(), table):
            title, _ = parse_variable(variable, table)
            if normalise_label(title) not in normal_titles:
                return False
    return True


def _expand_crossing(formula: str, table: Table, clock: Clock | None) -> list[list[str]]:
    """List the variables of each term that a formula stands for: "a*b" gives [a], [b] and lastly [a, b]."""
    operands = [formula] if formula in table else formula.split("*")
    if len(operands) > _MAX_CROSSED_VARIABLES:
        raise ConfigKeyError(EFFECTS_KEY, f"crosses {len(operands)} variables, and may cross {_MAX_CROSSED_VARIABLES}")

    products = []
    for count in range(1, len(operands) + 1):
        for combination in combinations(operands, count):
            names = []
            for operand in combination:
                names += [_spell_variable(name, table, clock) for name in split_term(operand.strip(), table)]
            products.append(names)
    return products


def _spell_variable(variable: str, table: Table, clock: Clock | None) -> str:
    """Return a variable with its title as the table spells it, or the clock's time if it names the clock's column."""
    written_title, function = parse_variable(variable, table)
    title = resolve_column_title(written_title, table, EFFECTS_KEY)

    if clock and title == clock.column:
        agrees_with_clock = not function or (function == "log" and clock.log)
        if not agrees_with_clock:
            remedy = "Set data.time.log: true" if function == "log" else "Remove data.time"
            raise ConfigKeyError(
                EFFECTS_KEY, f"has {variable}, but {title} acts as the clock measures it. {remedy}, or write {title}"
            )
        return clock.covariate_title

    return f"{function}({title})" if function else title


def _require_factors(names: Sequence[str], table: Table) -> None:
    """Refuse a nested term if one of its variables is a number."""
    for name in names:
        if not Variable.of(name, table).levels:
            raise ConfigKeyError(
                EFFECTS_KEY, f"nests groups, but {name} is a number. If it is a code, write factor({name})"
            )


def _require_lower_terms(terms: _TermsByVariables) -> None:
    """Refuse a product unless the terms with any one of its variables left out are there too."""
    for names, term in terms.items():
        for lower_names in combinations(names, len(names) - 1):
            if lower_names and lower_names not in terms:
                lower_term = ":".join(lower_names)
                raise ConfigKeyError(
                    EFFECTS_KEY, f"has {term!r} without {lower_term!r}. Add that term too, or nest it as in a/b"
                )


def takes_log_of(title: str, written_terms: Sequence[str]) -> bool:
    """Tell whether some item of model.effects has the logarithm of the column of this `title`, whatever its case."""
    for term in written_terms:
        for argument in _LOG_ARGUMENT.findall(term):
            if normalise_label(argument) == normalise_label(title):
                return True
    return False


def require_estimable_at_each_landmark(design: Design, data: Landmarks, is_fitted: Mask) -> None:
    """Refuse a landmark that is present in too few kinds of shape for every effect on it to be estimated.

    For each landmark, the design matrix with an intercept must have full rank in the rows of the shapes that have the
    landmark. Only the shapes that `is_fitted` `(shapes,)` marks are counted.
    """
    x = design.matrix(design.covariates)
    is_observed = ~np.isnan(data.shapes[..., 0]) & is_fitted[:, None]  # (shapes, N)

    # Landmarks that the same shapes have need only one test between them.
    patterns, pattern_of_landmark = np.unique(is_observed, axis=1, return_inverse=True)
    ranks = np.array([column_space_basis(with_intercept(x[rows])).shape[1] for rows in patterns.T])
    is_deficient = ranks <= x.shape[1]
    landmarks = np.flatnonzero(is_deficient[pattern_of_landmark.ravel()])
    if not len(landmarks):
        return

    example = landmarks[0]
    absent_groups = _list_absent_groups(design, is_observed[:, example])
    if absent_groups:
        cause = f"no shape of {format_list(absent_groups)} has"
    else:
        cause = "too few combinations of the covariates have"
    labels = np.array(data.landmark_names)
    raise ConfigKeyError(
        EFFECTS_KEY,
        f"cannot be estimated at landmarks {format_list(labels[landmarks])}: {cause} landmark {labels[example]}. "
        "Leave those landmarks out in data.landmarks, or those shapes in data.exclude",
    )


def _list_absent_groups(design: Design, is_included: Mask) -> list[str]:
    """List the groups, such as "sex 'f'", to which none of the included shapes belongs."""
    absent_groups = []
    for variable in design.variables.values():
        if variable.levels:
            cells = np.array(design.covariates[variable.covariate])
            absent_levels = set(cells.tolist()) - set(cells[is_included])
            absent_groups += [f"{variable.covariate} {level!r}" for level in sorted(absent_levels)]
    return absent_groups


def require_design_covariates(design: Design, table: Table, names: Sequence[str], key: str) -> None:
    """Refuse a table of new shapes' covariates unless it has every column of a fitted design, with usable values.

    The values are checked by `require_usable_values`. `names` has a name for each row, and an error blames the config's
    `key`.
    """
    missing_titles = [title for title in design.covariate_titles if title not in table]
    if missing_titles:
        raise ConfigKeyError(
            key, f"must give {format_list(missing_titles)}, since the model has effects of {format_list(design.terms)}"
        )
    require_usable_values(design, table, names, key)


def require_usable_values(design: Design, table: Table, names: Sequence[str], key: str) -> None:
    """Refuse values in a table that a fitted design cannot use, and warn of numbers far outside the fitted range.

    An empty cell is refused, as are a word in the place of a number and a group that the fit did not have. The table
    may lack some of the design's columns. `names` has a name for each row, and an error blames the config's `key`.
    """
    variables = [variable for variable in design.variables.values() if variable.covariate in table]
    require_usable_cells(variables, table, names, key)
    for variable in variables:
        if variable.levels:
            _require_fitted_levels(variable, table, names, key)
        else:
            _warn_of_far_values(variable, design, table, names)


def _require_fitted_levels(variable: Variable, table: Table, names: Sequence[str], key: str) -> None:
    """Refuse shapes whose value of a grouping covariate is none of the levels known to the fit, and blame `key`."""
    levels = variable.levels or []
    cells = table[variable.covariate]
    name_by_new_level = {cell: name for name, cell in zip(names, cells, strict=True) if cell not in levels}
    if name_by_new_level:
        examples = format_list(f"{level!r} for {name}" for level, name in name_by_new_level.items())
        raise ConfigKeyError(key, f"has {variable.covariate} {examples}, but the fit knew only {format_list(levels)}")


def _warn_of_far_values(variable: Variable, design: Design, table: Table, names: Sequence[str]) -> None:
    """Warn of the rows of a table in which a numeric variable lies far outside the range that was fitted."""
    low, high = design.range_of(variable)
    values = variable.encode(table)[:, 0]
    distance_outside = np.maximum(low - values, values - high)
    far_rows = np.flatnonzero(distance_outside > _MAX_EXTRAPOLATION * (high - low)).tolist()
    if not far_rows:
        return

    if variable.is_logarithmic:
        low, high = np.exp([low, high])
    cells = table[variable.covariate]
    entries = [WarningEntry(names[row], f"{float(cells[row]):g} for {names[row]}") for row in far_rows]
    after = (
        f", far outside the {low:g} to {high:g} that was fitted. Its effect is continued in a straight line "
        "there, which cannot be trusted"
    )
    warn(SpecimenWarning.of(f"{variable.covariate} is ", entries, after))
