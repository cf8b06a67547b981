"""Hold the normal equations of generalised least squares, for the mean of the linear mixed model.

With X the design, P the precision of what is observed and r the residuals, a step b in the coefficients solves

    (X^T P X) b = X^T P r.

Each side is a sum over subjects. The coefficients are those of the trend, and then the covariates' effects.
"""

from collections.abc import Iterable
from typing import NamedTuple

from ...core.arrays import Array


class NormalEquations(NamedTuple):
    """The Gaussian log-likelihood of some subjects, to second order in the coefficients of the mean."""

    information: Array  # (coefficients, coefficients): X^T P X
    gradient: Array  # (coefficients,): X^T P r
    log_likelihood: float  # At the coefficients that gave the residuals r

    @classmethod
    def sum(cls, parts: Iterable["NormalEquations"]) -> "NormalEquations":
        """Add up the equations of one or more separate sets of subjects."""
        remaining = iter(parts)
        total = next(remaining)
        for part in remaining:
            total = cls(
                information=total.information + part.information,
                gradient=total.gradient + part.gradient,
                log_likelihood=total.log_likelihood + part.log_likelihood,
            )
        return total


class GridEquations(NamedTuple):
    """The normal equations of a trend that is straight between the times of a grid.

    Its coefficients are the trend's shapes at those times, and then the effects. They sum up the data, so that other
    trends can be tried without going over the subjects again.
    """

    times: Array  # (nodes,): the grid
    coefficients: Array  # ((nodes + effects) n,): where the equations were taken
    equations: NormalEquations
