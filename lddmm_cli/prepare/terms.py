"""Check `model.effects` against the covariates: of the shapes that are fitted, and of others later."""

import logging
from collections.abc import Sequence
from itertools import combinations

import numpy as np

from ..config.values import BadKey
from ..core.model import Mask
from ..io.labels import folded
from ..io.landmarks import Landmarks, listing, repeated
from ..notices import warn
from ..shapes.clock import Clock
from ..shapes.design import Design, Table, Variable, is_numeral, parts_of, source_of
from ..shapes.regression import group_means, span, with_intercept
from .covariates import SIZES, column_named, require_filled

log = logging.getLogger(__name__)

KEY = "model.effects"
_FAR = 0.25  # Of the fitted range. A straight line is a poor guess much beyond its data.
_ONE_SIZE = 0.01  # Sizes that differ by less were made equal, and then rounded or projected.
_MOST_CODES = 10  # So few whole numbers in a row may well stand for groups.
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
    _require_values(design, data.covariates, data.names, KEY)
    for variable in design.variables.values():
        cells = np.array(design.covariates[variable.column])
        if variable.levels is None:
            _require_spread(variable, design.covariates)
        else:
            _require_groups(variable, cells, np.array(data.names), subjects, fitted)
    _require_apart(design, subjects, fitted)
    return design


def beside_the_trend(design: Design, clock: Clock) -> Design | None:
    """Drop the terms of time alone, for which a model of series has its trend."""
    terms = tuple(x for x in design.terms if set(parts_of(x, design.covariates)) != {clock.title})
    needs = Design(terms, design.covariates).needs
    return Design(terms, {title: design.covariates[title] for title in needs}) if terms else None


def spelt_out(written: Sequence[str], table: Table, clock: Clock | None = None) -> tuple[str, ...]:
    """Each term once, as the table spells it, with `a*b` as a, b and a:b. Products come last, as in R."""
    terms: dict[tuple[str, ...], str] = {}
    for text in (part.strip() for item in written for part in ([item] if item in table else item.split("+"))):
        crossed = [text] if text in table else text.split("*")
        if len(crossed) > _MOST_FACTORS:
            raise BadKey(KEY, f"crosses {len(crossed)} variables, and may cross {_MOST_FACTORS}")
        for chosen in (x for count in range(len(crossed)) for x in combinations(crossed, count + 1)):
            names = [_spelt(name, table, clock) for part in chosen for name in parts_of(part.strip(), table)]
            terms.setdefault(tuple(sorted(names)), ":".join(names))
    for parts, term in terms.items():
        if lacking := [x for x in combinations(parts, len(parts) - 1) if x and x not in terms]:
            raise BadKey(KEY, f"has {term!r} without {':'.join(lacking[0])!r}. Add that term too")
    return tuple(terms[names] for names in sorted(terms, key=len))


def _spelt(variable: str, table: Table, clock: Clock | None) -> str:
    column, function = source_of(variable, table)
    title = column_named(column, table, KEY)
    if clock and title == clock.column:
        return clock.title
    return f"{function}({title})" if function else title


def _require_values(design: Design, table: Table, names: Sequence[str], key: str) -> None:
    """Every cell that the design reads must be filled, and be a number where it needs one."""
    for variable in design.variables.values():
        require_filled(table, variable.column, names, key)
        cells = table[variable.column]
        words = [f"{cell!r} for {name}" for name, cell in zip(names, cells, strict=True) if not is_numeral(cell)]
        stray = variable.name == variable.column and len(words) < len(cells) / 2 and len(set(cells)) > _MOST_CODES
        if words and (variable.levels is None or variable.logarithmic or (stray and key == KEY)):
            raise BadKey(
                key,
                f"takes {variable.column!r} as numbers, but it has {listing(words)}. Correct that, or for groups, "
                f"write factor({variable.column})",
            )
        if variable.logarithmic and (low := [x for x, cell in zip(names, cells, strict=True) if float(cell) <= 0]):
            raise BadKey(key, f"needs {variable.name}, but {variable.column} is not above 0 for {listing(low)}")


def _require_spread(variable: Variable, table: Table) -> None:
    values, is_size = variable.values(table), variable.column in SIZES
    unit = 1.0 if variable.logarithmic or variable.column == "log_size" else np.abs(values).max()
    if np.ptp(values) <= (_ONE_SIZE if is_size else 1e-9) * unit:
        hint = " These shapes were scaled to one size: name a column that has the true sizes" if is_size else ""
        raise BadKey(KEY, f"has {variable.name!r}, which is the same for every shape.{hint}")


def note_coded_groups(design: Design) -> None:
    for variable in (x for x in design.variables.values() if x.levels is None):
        distinct = np.unique(variable.values(design.covariates))
        if 2 < len(distinct) <= _MOST_CODES and distinct[0] in (0, 1) and (np.diff(distinct) == 1).all():
            log.info("%s is taken as a number. If its values stand for groups, write factor(%s)", *[variable.name] * 2)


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
    x, owners, subjects = design.matrix(design.covariates)[fitted], design.owners, subjects[fitted]
    # A column that is the same throughout each subject has only the subjects to learn from.
    steady = np.isclose(group_means(x, subjects)[np.unique(subjects, return_inverse=True)[1]], x).all(0)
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


def require_covered(design: Design, table: Table, names: Sequence[str], key: str) -> None:
    """Refuse covariates that the fitted sample says nothing of, and warn of those far outside its range."""
    if lacking := [title for title in design.needs if title not in table]:
        raise BadKey(key, f"must give {listing(lacking)}, since the model has effects of {listing(design.terms)}")
    _require_values(design, table, names, key)
    for variable in design.variables.values():
        cells = table[variable.column]
        if variable.levels:
            if new := {cell: x for x, cell in zip(names, cells, strict=True) if cell not in variable.levels}:
                which = listing(f"{cell!r} for {name}" for cell, name in new.items())
                raise BadKey(key, f"has {variable.column} {which}, but the fit knew only {listing(variable.levels)}")
            continue
        known, values = variable.values(design.covariates), variable.values(table)[:, 0]
        if (far := np.maximum(known.min() - values, values - known.max()) > _FAR * np.ptp(known)).any():
            low, high = (float(design.covariates[variable.column][int(i)]) for i in (known.argmin(), known.argmax()))
            which = listing(f"{float(cells[i]):g} for {names[i]}" for i in np.flatnonzero(far).tolist())
            warn(
                f"{variable.column} is {which}, far outside the {low:g} to {high:g} that was fitted. Its effect is "
                "continued in a straight line there, which cannot be trusted"
            )
