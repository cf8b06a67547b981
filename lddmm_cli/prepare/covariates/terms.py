"""Check `model.effects` against the covariates: of the shapes that are fitted, and of others later."""

import re
from collections.abc import Iterable, Sequence
from itertools import combinations

import numpy as np

from ...core.arrays import Mask
from ...io.labels import folded
from ...io.landmarks import Landmarks, listing, repeated
from ...io.listed import Entry, Listed
from ...io.lookup import SIZES, column_named
from ...notices import warn
from ...stats.clock import Clock
from ...stats.descriptive import ONE_SIZE
from ...stats.design import Design, Table, Variable, is_numeral, parts_of, source_of
from ...stats.regression import group_means, span, with_intercept
from ...values import BadKey
from .table import require_filled, stray_words
from .titles import MOST_CODES

KEY = "model.effects"
_FAR = 0.25  # Of the fitted range. A straight line is a poor guess much beyond its data.
_MOST_COLUMNS = 500  # The work of a test grows with their square.
_MOST_FACTORS = 6  # In one product: it has 63 terms.


def build_design(
    written: Sequence[str], data: Landmarks, subjects: np.ndarray, fitted: Mask, clock: Clock | None = None
) -> Design:
    """Build the design of all the shapes, once it is sure that the `fitted` ones tell every term from the others.

    With a `clock`, its time is the first term, and stands in for its column in the others.
    """
    terms = spelt_out([clock.title, *written] if clock else written, data.covariates, clock)
    needs = Design(terms, data.covariates).needs
    design = Design(terms, {title: data.covariates[title] for title in needs})
    _require_values(design.variables.values(), data.covariates, data.names, KEY)
    if (count := len(design.columns)) > _MOST_COLUMNS:
        raise BadKey(
            KEY,
            f"has {count} coefficients, and may have {_MOST_COLUMNS}. Join some groups; or if they are individuals, "
            "name their column in data.subject instead",
        )
    inner = [design.factors(term)[-1] for term in design.nested]  # A family of one is still a family.
    for variable in design.variables.values():
        cells = np.array(design.covariates[variable.column])
        if variable.levels is None:
            _require_spread(variable, design.covariates)
        elif variable not in inner:
            _require_groups(variable, cells, np.array(data.names), subjects, fitted)
    _require_apart(design, subjects, fitted)
    return design


def beside_the_trend(design: Design, clock: Clock) -> Design | None:
    """Drop the terms of time alone, for which a model of series has its trend."""
    return design.keeping(x for x in design.terms if set(parts_of(x, design.covariates)) != {clock.title})


def spelt_out(written: Sequence[str], table: Table, clock: Clock | None = None) -> tuple[str, ...]:
    """Spell each term once, as the table does: `a*b` is a, b and a:b, and `a/b` is a and a:b. Products come last."""
    terms: dict[tuple[str, ...], str] = {}
    nested: dict[tuple[str, ...], str] = {}
    for text in (part.strip() for item in written for part in ([item] if item in table else item.split("+"))):
        text, *inner = [text] if _names_columns(text, table) else text.split("/")
        crossed = [text] if text in table else text.split("*")
        if len(crossed) > _MOST_FACTORS:
            raise BadKey(KEY, f"crosses {len(crossed)} variables, and may cross {_MOST_FACTORS}")
        for chosen in (x for count in range(len(crossed)) for x in combinations(crossed, count + 1)):
            names = [_spelt(name, table, clock) for part in chosen for name in parts_of(part.strip(), table)]
            terms.setdefault(tuple(sorted(names)), ":".join(names))
        for variable in inner:
            names = [*names, _spelt(variable.strip(), table, clock)]
            if number := next((x for x in names if not Variable.of(x, table).levels), None):
                raise BadKey(KEY, f"nests groups, but {number} is a number. If it is a code, write factor({number})")
            nested[tuple(sorted(names))] = ":".join(names)
    for parts, term in terms.items():
        if lacking := [x for x in combinations(parts, len(parts) - 1) if x and x not in terms]:
            raise BadKey(KEY, f"has {term!r} without {':'.join(lacking[0])!r}. Add that term too, or nest it as in a/b")
    if twice := [x for x in nested.values() if (parts_of(x, table)[-1],) in terms]:
        raise BadKey(KEY, f"has {parts_of(twice[0], table)[-1]!r} both alone and nested. Keep one")
    terms |= nested
    return tuple(terms[names] for names in sorted(terms, key=len))


def _names_columns(text: str, table: Table) -> bool:
    """Tell whether a slash is only a part of some column's title."""
    variables = (name for part in text.split("*") for name in parts_of(part.strip(), table))
    return text in table or all(folded(source_of(x, table)[0]) in map(folded, table) for x in variables)


def _spelt(variable: str, table: Table, clock: Clock | None) -> str:
    column, function = source_of(variable, table)
    title = column_named(column, table, KEY)
    if clock and title == clock.column:
        if function and not (function == "log" and clock.log):
            remedy = "Set data.time.log: true" if function == "log" else "Remove data.time"
            raise BadKey(KEY, f"has {variable}, but {title} acts as the clock measures it. {remedy}, or write {title}")
        return clock.title
    return f"{function}({title})" if function else title


def _require_values(variables: Iterable[Variable], table: Table, names: Sequence[str], key: str) -> None:
    """Every cell that the variables read must be filled, and be a number where they need one."""
    for variable in variables:
        require_filled(table, variable.column, names, key)
        cells = table[variable.column]
        words = [f"{cell!r} for {name}" for name, cell in zip(names, cells, strict=True) if not is_numeral(cell)]
        stray = variable.name == variable.column and len(words) < len(cells) / 2 and len(set(cells)) > MOST_CODES
        if words and (variable.levels is None or variable.logarithmic or (stray and key == KEY)):
            raise BadKey(
                key,
                f"takes {variable.column!r} as numbers, but it has {listing(words)}. Correct that, or for groups, "
                f"write factor({variable.column})",
            )
        if key == KEY and variable.name == variable.column and stray_words(cells, names):
            warn(
                f"{variable.column} is taken as groups and not as numbers, since it has {listing(words)}. "
                f"Correct that, or for groups, write factor({variable.column})"
            )
        if variable.logarithmic and (low := [x for x, cell in zip(names, cells, strict=True) if float(cell) <= 0]):
            raise BadKey(key, f"needs {variable.name}, but {variable.column} is not above 0 for {listing(low)}")


def _require_spread(variable: Variable, table: Table) -> None:
    values = variable.values(table)
    is_size = variable.column in SIZES
    unit = 1.0 if variable.logarithmic or variable.column == "log_size" else np.abs(values).max()
    if np.ptp(values) <= (ONE_SIZE if is_size else 1e-9) * unit:
        hint = " These shapes were scaled to one size: name a column that has the true sizes" if is_size else ""
        raise BadKey(KEY, f"has {variable.name!r}, which is the same for every shape.{hint}")


def _require_groups(
    variable: Variable, cells: np.ndarray, names: np.ndarray, subjects: np.ndarray, fitted: Mask
) -> None:
    levels = variable.levels or []
    if len(levels) < 2:
        raise BadKey(KEY, f"has {variable.name!r}, which is {levels[0]!r} for every shape")
    if twice := repeated(map(folded, levels)):
        alike = " and ".join(repr(level) for level in levels if folded(level) == twice[0])
        warn(f"{variable.name} has both {alike}, which count as different groups. If they are one, correct the table")
    if lone := [level for level in levels if len(set(subjects[fitted & (cells == level)])) < 2]:
        unit = "shape" if subjects.max() + 1 == len(subjects) else "subject"
        which = listing(f"{level!r} ({listing(names[cells == level], 2)})" for level in lone)
        left = "" if fitted.all() else " that is not held out"
        raise BadKey(
            KEY,
            f"has {variable.name!r}, with only one {unit}{left} at the level {which}. A group takes two or more: "
            "join it to another, or name its shapes in data.exclude",
        )


def _require_apart(design: Design, subjects: np.ndarray, fitted: Mask) -> None:
    x = design.matrix(design.covariates)[fitted]
    owners = design.owners
    subjects = subjects[fitted]
    # A column that is the same throughout each subject has only the subjects to learn from.
    steady = np.isclose(group_means(x, subjects)[np.unique(subjects, return_inverse=True)[1]], x).all(0)
    steady &= ~np.isin(owners, design.nested)
    for count, have, unit in (x.shape[1], len(x), "shapes"), (steady.sum(), len(set(subjects)), "subjects"):
        if count and have < count + 3:
            raise BadKey(KEY, f"has {count} coefficients, which take {count + 3} {unit} or more, and there are {have}")

    def gain(term: int, others: list[int]) -> int:
        ranks = [span(with_intercept(x[:, np.isin(owners, terms)])).shape[1] for terms in (others, [*others, term])]
        return ranks[1] - ranks[0]

    for term, name in enumerate(design.terms):
        if gain(term, earlier := list(range(term))) < np.sum(owners == term):
            for other in range(term):  # Keep only those that the overlap needs.
                fewer = [i for i in earlier if i != other]
                earlier = fewer if gain(term, fewer) == gain(term, earlier) else earlier
            others = " and ".join(repr(design.terms[i]) for i in earlier) or "the mean"
            empty = ", or fill each combination of its groups" if len(design.factors(term)) > 1 else ""
            raise BadKey(KEY, f"has {name!r}, which is collinear with {others}: no fit can part them. Drop one{empty}")


def require_seen_throughout(design: Design, data: Landmarks, fitted: Mask) -> None:
    """Refuse a landmark that is seen in too few kinds of shape for every effect on it to be estimated."""
    x = design.matrix(design.covariates)
    seen = ~np.isnan(data.shapes[..., 0]) & fitted[:, None]
    patterns, kinds = np.unique(seen, axis=1, return_inverse=True)
    lost = [span(with_intercept(x[rows])).shape[1] <= x.shape[1] for rows in patterns.T]
    if not len(landmarks := np.flatnonzero(np.array(lost)[kinds.ravel()])):
        return
    labels = np.array(data.landmark_names)
    rows = seen[:, landmarks[0]]
    groups = [(v.column, np.array(design.covariates[v.column])) for v in design.variables.values() if v.levels]
    lacking = [f"{title} {level!r}" for title, cells in groups for level in sorted({*cells.tolist()} - {*cells[rows]})]
    where = f"no shape of {listing(lacking)} has" if lacking else "too few combinations of the covariates have"
    raise BadKey(
        KEY,
        f"cannot be estimated at landmarks {listing(labels[landmarks])}: {where} landmark {labels[landmarks[0]]}. "
        "Leave those landmarks out in data.landmarks, or those shapes in data.exclude",
    )


def takes_log_of(column: str, written: Sequence[str]) -> bool:
    """Tell whether some term has the logarithm of this column."""
    return any(folded(x) == folded(column) for text in written for x in re.findall(r"\blog\(\s*([^*+:]+?)\s*\)", text))


def require_covered(design: Design, table: Table, names: Sequence[str], key: str) -> None:
    """Refuse covariates that the fitted sample says nothing of, and warn of those far outside its range."""
    if lacking := [title for title in design.needs if title not in table]:
        raise BadKey(key, f"must give {listing(lacking)}, since the model has effects of {listing(design.terms)}")
    require_known(design, table, names, key)


def require_known(design: Design, table: Table, names: Sequence[str], key: str) -> None:
    """Check as `require_covered` does, but only those covariates that the table has."""
    variables = [variable for variable in design.variables.values() if variable.column in table]
    _require_values(variables, table, names, key)
    for variable in variables:
        cells = table[variable.column]
        if variable.levels:
            if new := {cell: x for x, cell in zip(names, cells, strict=True) if cell not in variable.levels}:
                which = listing(f"{cell!r} for {name}" for cell, name in new.items())
                raise BadKey(key, f"has {variable.column} {which}, but the fit knew only {listing(variable.levels)}")
            continue
        low, high = design.range_of(variable)
        values = variable.values(table)[:, 0]
        if (far := np.maximum(low - values, values - high) > _FAR * (high - low)).any():
            if variable.logarithmic:
                low, high = np.exp([low, high])
            entries = [Entry(names[i], f"{float(cells[i]):g} for {names[i]}") for i in np.flatnonzero(far).tolist()]
            after = (
                f", far outside the {low:g} to {high:g} that was fitted. Its effect is continued in a straight line "
                "there, which cannot be trusted"
            )
            warn(Listed.of(f"{variable.column} is ", entries, after))
