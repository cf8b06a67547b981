"""Minimise a `MomentCost` by least squares from several starts, or by differential evolution and then least squares.

Both optimisers work in short *rounds*, each seeded by its number, so that a run can stop and go on exactly.

theta is the vector of the P estimated parameters, and a *candidate* is one value of it. A *signed* parameter is one
whose sign has no effect, as with the amplitudes of an Eulerian field. Such parameters give the cost many minima.
"""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.optimize import OptimizeResult, differential_evolution, least_squares

from ... import values as v
from ...core.arrays import Array
from ...core.parallel import Pool, Purpose, random_stream
from ...values import setting
from .cost import MomentCost
from .equations import choose_runge_kutta_steps

OPTIMISERS = ("least-squares", "differential-evolution")

# The generations, or the least-squares evaluations, in a round. A judgement, not tuned.
_ROUND_LENGTH = 12

# The starts of least squares if there are signed parameters. Judged enough to find the best of their many minima.
_SIGNED_STARTS = 16

# The size, in theta, at which signed parameters start if the model gives them none. A round number, not tuned.
_SIGNED_START_SIZE = 0.5

# Half the width, in theta, of the box that differential evolution searches, since it needs finite bounds. A round
# number, not tuned.
_EVOLUTION_HALF_WIDTH = 3

# The least population that SciPy's differential evolution accepts.
_MIN_POPULATION = 5

# A round has gained nothing if it gains less than this share of the cost that is left, plus that of a chi-square with
# a degree for each parameter. A round number, not tuned.
_NEGLIGIBLE_GAIN = 1e-3

# Least squares ends a round early at a step that lowers the cost by less than this share. A round number, not tuned.
_COST_TOLERANCE = 1e-5

# How far the bounds of least squares are widened, in theta, so that a start on a bound lies strictly within them.
_BOUND_SLACK = 1e-6

# A population goes to the workers in chunks of about this many candidates. A round number, not tuned.
_CANDIDATES_PER_CHUNK = 16

# A larger population gets larger chunks, so that there are at most this many. A round number, not tuned.
_MAX_CHUNKS = 32


@dataclass(frozen=True)
class MomentOptions(v.Options):
    """Hold the settings of a fit by moment matching. They are the keys of the config's section `fit_moments`."""

    # How the cost is searched
    optimiser: str = setting(v.choice(*OPTIMISERS), "least-squares")
    # What the squared errors of the mean and of the covariance are divided by
    gamma: tuple[float, float] = setting(v.list_of(v.positive, length=2), (1.0, 1.0))
    # Whether the covariances between landmarks are matched too. With None, they are matched only if a Lagrangian scale
    # is estimated, which the landmarks' own covariances cannot tell.
    between_landmarks: bool | None = setting(v.words_or(v.boolean, auto=None))
    # Only every so many landmarks take part.
    every: int = setting(v.integer(1), 1)
    # The starts of least squares. None means 16 with Eulerian amplitudes, whose signs make many minima, and else 1.
    starts: int | None = setting(v.words_or(v.integer(1, 10**5), auto=None))
    # The candidates of differential evolution, for each estimated number
    population: int = setting(v.integer(1, 10**5), 5)
    # The generations of differential evolution
    generations: int = setting(v.integer(1), 120)
    # The most iterations of least squares
    max_iterations: int = setting(v.integer(1), 300)
    # The Runge-Kutta steps of the moment equations. None means as many as the model needs.
    steps: int | None = setting(v.words_or(v.steps, auto=None))
    # The width of the prior on the amplitudes. None turns the prior off.
    amplitude_prior: float | None = setting(v.prior, 0.5)


@dataclass(frozen=True)
class MomentState:
    """Hold all that a search needs to go on exactly. A checkpoint stores the fields by their names."""

    candidates: Array  # (count, P): those still in the running. After a round, the one of least cost is first.
    steps: int  # The Runge-Kutta steps with which the cost is evaluated
    rounds: int  # The rounds so far
    generations: int  # The generations of differential evolution so far
    iterations: int  # The iterations of least squares so far, along the longest-lived start
    converged: bool
    costs: Array  # The least cost so far, by iteration or generation


class _Descent(NamedTuple):
    """Hold the outcome of one round of least squares from one candidate."""

    theta: Array  # (P,): where it ended
    costs: list[float]  # The least cost so far, after each evaluation. The first is that of the start.


class MomentSearch:
    """Search for the theta of least `cost`, one round at a time.

    The search keeps no progress of its own. `start` makes a `MomentState`, and `evolve` and `descend` each take one
    and return the next. The `seed` decides all random draws, and the `pool` evaluates populations.
    """

    def __init__(self, cost: MomentCost, options: MomentOptions, seed: int, pool: Pool) -> None:
        self.cost = cost
        self.parameters = cost.parameters
        self.options = options
        self.seed = seed
        self.pool = pool
        self.uses_evolution = options.optimiser == "differential-evolution"
        # (P,): which numbers are signed
        self.is_signed = self.parameters.trait_by_entry(lambda parameter: parameter.signed)
        # (P,): the sd of the others' starts
        self.scatter = self.parameters.trait_by_entry(lambda parameter: parameter.scatter)

    def residuals(self, steps: int, thetas: Array) -> Array:
        """Return the cost's residuals for each row of `thetas` `(population, P)`, spreading the rows over the workers.

        The moments are predicted in so many Runge-Kutta `steps`. The result is `(population, residuals)`.
        """
        chunk_count = min(math.ceil(len(thetas) / _CANDIDATES_PER_CHUNK), _MAX_CHUNKS)
        chunks = np.array_split(thetas, chunk_count)
        residuals_by_chunk = self.pool.map(partial(self.cost.residuals, steps), chunks)
        return np.vstack(list(residuals_by_chunk))

    def jacobian(self, steps: int, theta: Array, h: float = 1e-6) -> Array:
        """Return the Jacobian `(residuals, P)` of the cost's residuals at theta, by forward differences of size h.

        The moments are predicted in so many Runge-Kutta `steps`.
        """
        nudged_thetas = theta + h * np.eye(len(theta))
        residuals = self.residuals(steps, np.vstack([theta, nudged_thetas]))
        return (residuals[1:] - residuals[0]).T / h

    def _choose_steps(self, theta: Array, *, at_least: int) -> int:
        """Return the Runge-Kutta steps that the options give, or else as many as the model at theta needs."""
        if self.options.steps:
            return self.options.steps
        return choose_runge_kutta_steps(self.parameters.model(theta), self.cost.between_landmarks, steps=at_least)

    def _count_candidates(self) -> int:
        """Return how many candidates the search starts with."""
        if self.uses_evolution:
            return max(self.options.population * self.parameters.size, _MIN_POPULATION)
        if self.options.starts:
            return self.options.starts
        return _SIGNED_STARTS if self.is_signed.any() else 1

    def start(self) -> MomentState:
        """Return the state before the first round. Its first candidate is the starting model, and the rest are random.

        Signed parameters are drawn about zero, with the size that they have in the starting model. The others are
        scattered about their starting values. All are kept within their bounds.
        """
        parameters = self.parameters
        theta = parameters.vector(parameters.base)
        signed_size = 0.0
        if self.is_signed.any():
            signed_size = np.sqrt(np.mean(theta[self.is_signed] ** 2))

        # At zero, a field's amplitude has no gradient to leave by. So then even the first candidate's are drawn.
        starts_at_zero = signed_size == 0
        if starts_at_zero:
            signed_size = _SIGNED_START_SIZE

        rng = random_stream(self.seed, Purpose.MOMENTS)
        noise = rng.standard_normal((self._count_candidates(), parameters.size))
        candidates = np.where(self.is_signed, signed_size * noise, theta + self.scatter * noise)
        candidates[0] = np.where(self.is_signed & starts_at_zero, candidates[0], theta)
        candidates = np.clip(candidates, parameters.lower, parameters.upper)

        return MomentState(
            candidates=candidates,
            steps=self._choose_steps(candidates[0], at_least=1),
            rounds=0,
            generations=0,
            iterations=0,
            converged=False,
            costs=np.empty(0),
        )

    def _evolution_bounds(self) -> Array:
        """Return the lower and upper ends `(P, 2)` of the box that differential evolution searches.

        It lies about the starting model. For a signed parameter it lies about zero, and holds both signs of the start.
        """
        parameters = self.parameters
        theta = parameters.vector(parameters.base)
        centre = np.where(self.is_signed, 0, theta)
        half_width = _EVOLUTION_HALF_WIDTH + self.is_signed * np.abs(theta)
        lower = np.maximum(centre - half_width, parameters.lower)
        upper = np.minimum(centre + half_width, parameters.upper)
        return np.transpose([lower, upper])

    def evolve(self, state: MomentState) -> MomentState:
        """Run a round of differential evolution on the state's candidates, and return the next state.

        After the last generation, only the best candidate goes on.
        """
        best_costs = []

        def population_costs(theta_columns: Array) -> Array:
            residuals = self.residuals(state.steps, theta_columns.T)
            return np.sum(residuals**2, axis=1)

        def record_best_cost(intermediate_result: OptimizeResult) -> None:  # SciPy goes by the argument's name.
            best_costs.append(intermediate_result.fun)

        round_length = min(_ROUND_LENGTH, self.options.generations - state.generations)
        result = differential_evolution(
            population_costs,
            self._evolution_bounds(),
            init=state.candidates,
            maxiter=round_length,
            tol=0,
            polish=False,
            vectorized=True,
            updating="deferred",
            callback=record_best_cost,
            rng=random_stream(self.seed, Purpose.MOMENTS, state.rounds),
        )

        generations = state.generations + round_length
        candidates = result.population[np.argsort(result.population_energies)]
        if generations >= self.options.generations:
            candidates = candidates[:1]
        costs = np.concatenate([state.costs, best_costs])
        return replace(state, candidates=candidates, generations=generations, costs=costs)

    def descend(self, state: MomentState) -> MomentState:
        """Run a round of least squares from each of the state's candidates, and return the next state.

        The better half of the candidates goes on. The search has converged when it is down to one, a whole round gains
        next to nothing, and the model needs no more Runge-Kutta steps than the round took.
        """
        round_length = min(_ROUND_LENGTH, self.options.max_iterations - state.iterations)
        descents = [self._run_least_squares(state.steps, theta, round_length) for theta in state.candidates]
        descents.sort(key=lambda descent: descent.costs[-1])
        best = descents[0]
        survivors = descents[: max(len(descents) // 2, 1)]

        steps = self._choose_steps(best.theta, at_least=state.steps)
        is_whole_round = round_length == _ROUND_LENGTH
        converged = len(descents) == 1 and steps == state.steps and is_whole_round and self._has_levelled_off(best)

        return replace(
            state,
            candidates=np.array([descent.theta for descent in survivors]),
            steps=steps,
            iterations=state.iterations + round_length,
            converged=bool(converged),
            costs=np.minimum.accumulate(np.concatenate([state.costs, best.costs])),
        )

    def _has_levelled_off(self, descent: _Descent) -> bool:
        """Tell whether a round's gain is negligible. The number of shapes times the cost is roughly a chi-square."""
        gain = self.cost.shape_count * (descent.costs[0] - descent.costs[-1])
        remaining = self.cost.shape_count * descent.costs[-1]
        return gain < _NEGLIGIBLE_GAIN * (self.parameters.size + remaining)

    def _run_least_squares(self, steps: int, theta: Array, evaluations: int) -> _Descent:
        """Descend from theta, with at most so many `evaluations` of the cost after the one at the start."""
        lower = self.parameters.lower
        upper = self.parameters.upper
        costs: list[float] = []

        # The solver sizes its first step by the starting point, so it is given the offset from theta.
        def residuals_at(offset: Array) -> Array:
            trial = theta + offset
            residuals = self.cost.residuals(steps, trial[None])[0]
            cost = float(residuals @ residuals)
            costs.append(min([cost, *costs]))
            return residuals

        def jacobian_at(offset: Array) -> Array:
            return self.jacobian(steps, theta + offset)

        result = least_squares(
            residuals_at,
            np.zeros(len(theta)),
            jac=jacobian_at,
            bounds=(lower - theta - _BOUND_SLACK, upper - theta + _BOUND_SLACK),
            ftol=_COST_TOLERANCE,
            max_nfev=evaluations + 1,
        )
        return _Descent(np.clip(theta + result.x, lower, upper), costs)
