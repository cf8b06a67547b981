"""The covariates at which shapes are simulated."""

from collections.abc import Mapping, Sequence
from itertools import islice, product

import numpy as np

from ...config.schema import CovariateFile
from ...config.values import BadKey
from ...core.parallel import Purpose, stream
from ...io.landmarks import rows_of
from ...shapes.design import Design, Table
from .covariates import column_named, read_table
from .terms import require_covered

KEY = "simulate.covariates"


def scenario(
    given: CovariateFile | Mapping[str, Sequence[str]] | None, design: Design | None, samples: int, seed: int
) -> Table:
    """A row for each sample: those given, in turn. What they leave out is that of a fitted shape, drawn at random."""
    if not design:
        if given:
            raise BadKey(KEY, "needs a model with effects: set model.effects, or model.from to a fit that has them")
        return {}
    known = design.covariates
    rows = stream(seed, Purpose.COVARIATES).integers(len(known[design.needs[0]]), size=samples)
    table = dict(rows_of(known, rows))
    if chosen := _chosen(given, design, samples):
        count = len(next(iter(chosen.values())))
        table |= rows_of(chosen, np.arange(samples) % count)
        shown = range(min(count, samples))
        require_covered(design, rows_of(table, shown), [f"sample {i + 1}" for i in shown], KEY)
    return table


def _chosen(given: CovariateFile | Mapping[str, Sequence[str]] | None, design: Design, most: int) -> Table:
    """A file's rows, or every combination of the listed values."""
    if isinstance(given, CovariateFile):
        table = read_table(given, KEY)
        if not (used := {title: table[title] for title in design.needs if title in table}):
            raise BadKey(KEY, f"has none of the columns that the model needs: {', '.join(design.needs)}")
        return used
    titles = [column_named(title, design.covariates, KEY) for title in given or ()]
    return dict(zip(titles, zip(*islice(product(*(given or {}).values()), most), strict=True), strict=True))
