"""Refuse a design whose effects cannot be estimated, in words that say which term is at fault and what to do."""

from collections.abc import Iterable, Sequence

import numpy as np

from ...core.arrays import Array, Indices, Mask
from ...io.labels import normalise_label
from ...io.landmarks import find_repeats, format_list
from ...io.lookup import SIZE_TITLES
from ...notices import warn
from ...stats.descriptive import EQUAL_SIZE_TOLERANCE
from ...stats.design import Design, Table, Variable, is_numeral
from ...stats.regression import column_space_basis, group_means, with_intercept
from ...values import ConfigKeyError
from .table import list_stray_words, require_filled
from .titles import MAX_GROUP_CODES

EFFECTS_KEY = "model.effects"

# The most columns that a design matrix may have. A round bound: the work of a test grows with their square.
_MAX_COEFFICIENTS = 500

# A number is constant if its range is at most this share of its size. A round number, well above rounding error.
_CONSTANT_TOLERANCE = 1e-9

# How many more shapes or subjects than coefficients there must be: one for the mean, and two for the residuals
_MIN_SPARE_UNITS = 3


def require_usable_cells(variables: Iterable[Variable], table: Table, names: Sequence[str], key: str) -> None:
    """Refuse a cell that some `variables` cannot read: one that is empty, or is not the number that they need.

    A logarithm needs a number above 0. `names` has a name for each row of the `table`, and an error blames the
    config's `key`. If that is model.effects, a few words in a column of numbers are refused or warned of too, since
    they would make groups of it.
    """
    for variable in variables:
        title = variable.covariate
        require_filled(table, title, names, key)
        cells = table[title]

        words = [f"{cell!r} for {name}" for name, cell in zip(names, cells, strict=True) if not is_numeral(cell)]
        needs_numbers = variable.levels is None or variable.is_logarithmic
        # Without log() or factor(), it is the cells of the fitted shapes that decide between a number and groups.
        cells_decide = key == EFFECTS_KEY and variable.name == title
        looks_numeric = len(words) < len(cells) / 2 and len(set(cells)) > MAX_GROUP_CODES
        remedy = f"Correct that, or for groups, write factor({title})"
        if words and (needs_numbers or (cells_decide and looks_numeric)):
            raise ConfigKeyError(key, f"takes {title!r} as numbers, but it has {format_list(words)}. {remedy}")
        if cells_decide and list_stray_words(cells, names):
            warn(f"{title} is taken as groups and not as numbers, since it has {format_list(words)}. {remedy}")

        if variable.is_logarithmic:
            names_too_low = [name for name, cell in zip(names, cells, strict=True) if float(cell) <= 0]
            if names_too_low:
                raise ConfigKeyError(
                    key, f"needs {variable.name}, but {title} is not above 0 for {format_list(names_too_low)}"
                )


def require_estimable(design: Design, names: Sequence[str], subjects: Indices, is_fitted: Mask) -> None:
    """Refuse a design that is too large for the fitted shapes, or has a term that is constant or collinear.

    A group must also have two fitted subjects. `names`, `subjects` and `is_fitted` each have an item for every shape.
    """
    coefficient_count = len(design.columns)
    if coefficient_count > _MAX_COEFFICIENTS:
        raise ConfigKeyError(
            EFFECTS_KEY,
            f"has {coefficient_count} coefficients, and may have {_MAX_COEFFICIENTS}. Join some groups; or if they are "
            "individuals, name their column in data.subject instead",
        )

    # A nested group may have a single member: a family of one is still a family.
    nested_variables = [design.variables_of(term)[-1] for term in design.nested_terms]
    for variable in design.variables.values():
        if variable.levels is None:
            _require_spread(variable, design.covariates)
        elif variable not in nested_variables:
            _require_several_levels(variable)
            _require_two_in_each_group(variable, design.covariates, names, subjects=subjects, is_fitted=is_fitted)

    x = design.matrix(design.covariates)[is_fitted]
    _require_enough_units(design, x, subjects[is_fitted])
    _require_no_collinearity(design, x)


def _require_spread(variable: Variable, table: Table) -> None:
    """Refuse a numeric variable that is the same for every shape."""
    values = variable.encode(table)
    if variable.is_logarithmic or variable.covariate == "log_size":
        magnitude = 1.0  # A difference of logarithms is relative already.
    else:
        magnitude = np.abs(values).max()

    is_size = variable.covariate in SIZE_TITLES
    tolerance = EQUAL_SIZE_TOLERANCE if is_size else _CONSTANT_TOLERANCE
    if np.ptp(values) <= tolerance * magnitude:
        hint = " These shapes were scaled to one size: name a column that has the true sizes" if is_size else ""
        raise ConfigKeyError(EFFECTS_KEY, f"has {variable.name!r}, which is the same for every shape.{hint}")


def _require_several_levels(variable: Variable) -> None:
    """Refuse a factor that has one level, and warn of levels that differ only in their capitals."""
    levels = variable.levels or []
    if len(levels) < 2:
        raise ConfigKeyError(EFFECTS_KEY, f"has {variable.name!r}, which is {levels[0]!r} for every shape")

    clashing_levels = find_repeats(normalise_label(level) for level in levels)
    if clashing_levels:
        spellings = " and ".join(repr(level) for level in levels if normalise_label(level) == clashing_levels[0])
        warn(
            f"{variable.name} has both {spellings}, which count as different groups. If they are one, correct the table"
        )


def _require_two_in_each_group(
    variable: Variable, table: Table, names: Sequence[str], *, subjects: Indices, is_fitted: Mask
) -> None:
    """Refuse a factor that has a level with fewer than two fitted subjects."""
    cells = np.array(table[variable.covariate])
    name_array = np.array(names)
    lone_groups = []
    for level in variable.levels or []:
        in_group = cells == level
        if len(set(subjects[is_fitted & in_group])) < 2:
            lone_groups.append(f"{level!r} ({format_list(name_array[in_group], max_shown=2)})")
    if not lone_groups:
        return

    has_one_shape_each = subjects.max() + 1 == len(subjects)
    unit = "shape" if has_one_shape_each else "subject"
    qualifier = "" if is_fitted.all() else " that is not held out"
    raise ConfigKeyError(
        EFFECTS_KEY,
        f"has {variable.name!r}, with only one {unit}{qualifier} at the level {format_list(lone_groups)}. A group "
        "takes two or more: join it to another, or name its shapes in data.exclude",
    )


def _require_enough_units(design: Design, x: Array, subjects: Indices) -> None:
    """Refuse a design matrix x `(fitted shapes, columns)` with too few shapes or `subjects` for its columns."""
    _, subject_of_shape = np.unique(subjects, return_inverse=True)
    subject_means = group_means(x, subjects)[subject_of_shape]

    # A column that is the same throughout each subject has only the subjects to learn from.
    is_between_subjects = np.isclose(subject_means, x).all(0)
    is_between_subjects &= ~np.isin(design.column_terms, design.nested_terms)

    _require_spare_units(x.shape[1], len(x), "shapes")
    _require_spare_units(is_between_subjects.sum(), len(set(subjects)), "subjects")


def _require_spare_units(coefficient_count: int, unit_count: int, unit_name: str) -> None:
    """Refuse effects whose coefficients would leave too few of the shapes or subjects to estimate the variation."""
    needed_count = coefficient_count + _MIN_SPARE_UNITS
    if coefficient_count and unit_count < needed_count:
        raise ConfigKeyError(
            EFFECTS_KEY,
            f"has {coefficient_count} coefficients, which take {needed_count} {unit_name} or more, "
            f"and there are {unit_count}",
        )


def _require_no_collinearity(design: Design, x: Array) -> None:
    """Refuse the first term that adds less to the rank of the design matrix x than its number of columns.

    The error names only those of the earlier terms that account for the overlap.
    """

    def rank_of(terms: list[int]) -> int:
        columns = x[:, np.isin(design.column_terms, terms)]
        return column_space_basis(with_intercept(columns)).shape[1]

    def added_rank(term: int, other_terms: list[int]) -> int:
        return rank_of([*other_terms, term]) - rank_of(other_terms)

    for term, name in enumerate(design.terms):
        earlier_terms = list(range(term))
        column_count = np.sum(design.column_terms == term)
        if added_rank(term, earlier_terms) >= column_count:
            continue

        culprits = earlier_terms
        for earlier_term in earlier_terms:
            fewer_culprits = [culprit for culprit in culprits if culprit != earlier_term]
            if added_rank(term, fewer_culprits) == added_rank(term, culprits):
                culprits = fewer_culprits

        culprit_names = " and ".join(repr(design.terms[culprit]) for culprit in culprits) or "the mean"
        remedy = "Drop one"
        if len(design.variables_of(term)) > 1:
            remedy += ", or fill each combination of its groups"
        raise ConfigKeyError(
            EFFECTS_KEY, f"has {name!r}, which is collinear with {culprit_names}: no fit can part them. {remedy}"
        )
