"""Fit a model of series by Monte Carlo EM.

The iterations are those of `inference.em`. This module gives them their data: bridges through each subject's visits,
and the information of the linear mixed model as their curvature. The effects stay at their estimates in that model.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import block_diag

from ...core.arrays import Array
from ...core.model import Model
from ...core.parallel import Pool, Purpose, random_stream
from ..bridges.proposals import ProposalLevel
from ..covariance.matrices import BlockPlusLowRank
from ..em.fit import EMFit, EMOptions, SaveState, run_em_iterations
from ..em.sampling import SamplerState
from ..em.state import EMState
from ..parameters.vector import Parameters
from .bridging import SeriesProposals, SeriesStepTrials, series_of
from .linear_fit import LinearFit, as_single_block
from .mixed_model import Component, ComponentCovariances, component_covariances
from .simulation import normal_draws

# The antithetic pairs of random shapes over which the trend's information is averaged. Each shape costs a pass over the
# data. A judgement, not measured.
_SHAPE_PAIRS = 2


@dataclass(frozen=True)
class SeriesObservations:
    """The `Observations` that EM needs, where each independent unit is a subject's series."""

    parameters: Parameters  # All that are estimated: the trend's, and then the noise's
    y: NDArray[np.object_]  # (subjects,): a `Series` for each
    linear: LinearFit  # The linear mixed model of the same data

    def factory(self, theta: Array, steps: int) -> SeriesProposals:
        """Return what makes each subject's bridge proposals, under the model at theta and with so many time `steps`."""
        return SeriesProposals(self.parameters.model(theta), steps)

    def information(self, theta: Array, rough: bool = True) -> BlockPlusLowRank:
        """Return the information of all the subjects in theta, under the linear mixed model.

        It has one block for the trend, and one for the noise. With `rough`, theta is ignored and the information at the
        start is returned, since EM seldom goes far from there.
        """
        if rough:
            return self._starting_information

        model = self.parameters.model(theta)
        noise = self.linear.parameters(model, of_trend=False)
        share = self.linear.information_share(noise, rough=False)
        derivatives = self.linear.noise_derivatives(noise, noise.vector(model), self.linear.trend(model), share)

        # The effects come after the trend, and are not among EM's parameters.
        trend_size = self.parameters.size - noise.size
        trend_information = self._mean_information(model)[:trend_size, :trend_size]
        return as_single_block(block_diag(trend_information, derivatives.information))

    @cached_property
    def _starting_information(self) -> BlockPlusLowRank:
        theta = self.parameters.vector(self.parameters.base)
        return self.information(theta, rough=False)

    def _mean_information(self, model: Model) -> Array:
        """Return the information in the coefficients of the mean, which are the trend's theta and then the effects.

        Momenta that cancel at the template do not cancel at a subject's own shape. So for a flow with a kernel, the
        information is averaged over a few such shapes in the place of the template.
        """
        structure = component_covariances(model, self.linear.trend(model))
        templates = model.template[None]
        if model.kernel_scale and not model.linearised:
            templates = _draw_typical_shapes(model, structure)

        informations = []
        for template in templates:
            equations = self.linear.normal_equations(replace(model, template=template), structure)
            informations.append(equations.information)
        return np.mean(informations, axis=0)


def _draw_typical_shapes(model: Model, structure: ComponentCovariances) -> Array:
    """Return `(shapes, N, d)`: antithetic pairs about the template, which scatter as subjects do halfway through."""
    scatter = structure.covariances[Component.BASELINE] + structure.covariances[Component.WANDER] / 2
    moves = normal_draws(random_stream(0, Purpose.STEPS), scatter, (_SHAPE_PAIRS, len(scatter)))
    moves = moves.reshape(-1, *model.template.shape)
    return model.template + np.concatenate([moves, -moves])


def fit_series_by_em(
    model: Model,
    linear: LinearFit,
    options: EMOptions,
    seed: int,
    pool: Pool,
    state: EMState | None = None,
    checkpoint: SaveState = lambda state, model: None,
) -> EMFit:
    """Fit a model of series by Monte Carlo EM, and return the fit.

    Parameters
    ----------
    model : Model
        The fitted linear mixed model, from which EM starts.
    linear : LinearFit
        The problem that gave that model: the sample with its effects, and which parameters are estimated.
    state : EMState, optional
        The state of an interrupted run, from which to go on.
    checkpoint : callable
        It is given the state and the model as EM goes, so that they can be saved.
    """
    subjects = SeriesObservations(linear.parameters(model), series_of(linear.sample), linear)
    if state is None:
        steps = options.steps or SeriesStepTrials(model).steps_needed()
        theta = subjects.parameters.vector(model)
        samplers = (SamplerState(ProposalLevel.SHARED),) * len(subjects.y)
        state = EMState.at_start(theta, steps, linear.floor, samplers)
    return run_em_iterations(subjects, state, options, seed, pool, checkpoint)
