"""Minimise a `MomentCost` by multi-start least squares, or by differential evolution.

Both optimisers work in short rounds, each seeded by its number, so that a run can stop and go on exactly.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.optimize import OptimizeResult, differential_evolution, least_squares

from ... import values as v
from ...core.arrays import Array
from ...core.parallel import Pool, Purpose, stream
from ...values import setting
from .cost import MomentCost
from .equations import runge_kutta_steps

OPTIMISERS = ("least-squares", "differential-evolution")
_ROUND = 12  # Generations, or least-squares evaluations, in a round.
_SIGNED_STARTS = 16  # Enough to find the best of the many minima that signs make.
_SIGNED_SIZE = 0.5  # In theta: where signed parameters start if the model gives them no size.
_EVOLUTION_REACH = 3  # In theta: the box that differential evolution searches, which needs finite bounds.
_NO_GAIN = 1e-3  # Of the cost that is left, or of a chi-square with a degree for each parameter.


@dataclass(frozen=True)
class MomentOptions(v.Options):
    optimiser: str = setting(v.choice(*OPTIMISERS), "least-squares")
    gamma: tuple[float, float] = setting(v.list_of(v.positive, 2), (1.0, 1.0))
    # None: only for a Lagrangian scale, which the blocks cannot tell
    between_landmarks: bool | None = setting(v.words_or(v.boolean, auto=None))
    every: int = setting(v.integer(1), 1)
    # None: 16 with Eulerian amplitudes, whose signs make many minima; else 1
    starts: int | None = setting(v.words_or(v.integer(1, 10**5), auto=None))
    population: int = setting(v.integer(1, 10**5), 5)  # For each parameter
    generations: int = setting(v.integer(1), 120)
    max_iterations: int = setting(v.integer(1), 300)
    steps: int | None = setting(v.words_or(v.steps, auto=None))  # None: as many as the model needs
    amplitude_prior: float | None = setting(v.prior, 0.5)


@dataclass(frozen=True)
class MomentState:
    """Hold all that a run needs to go on exactly. The candidates are in order of cost."""

    candidates: Array  # (count, P)
    steps: int
    rounds: int
    generations: int
    iterations: int  # Of least squares, along the longest-lived start
    converged: bool
    costs: Array  # The least so far, by iteration or generation


class Search:
    def __init__(self, cost: MomentCost, options: MomentOptions, seed: int, pool: Pool) -> None:
        self.cost = cost
        self.parameters = cost.parameters
        self.options = options
        self.seed = seed
        self.pool = pool
        self.evolves = options.optimiser == "differential-evolution"
        self.signed = self.parameters.each(lambda member: member.signed)
        self.scatter = self.parameters.each(lambda member: member.scatter)

    def residuals(self, steps: int, thetas: Array) -> Array:
        """Evaluate a whole population at once, spread over the workers."""
        parts = np.array_split(thetas, min(-(-len(thetas) // 16), 32))
        return np.vstack(list(self.pool.map(partial(self.cost.residuals, steps), parts)))

    def jacobian(self, steps: int, theta: Array, h: float = 1e-6) -> Array:
        values = self.residuals(steps, np.vstack([theta, theta + h * np.eye(len(theta))]))
        return (values[1:] - values[0]).T / h

    def _steps(self, theta: Array, least: int = 1) -> int:
        return self.options.steps or runge_kutta_steps(self.parameters.model(theta), self.cost.between, least)

    def start(self) -> MomentState:
        parameters = self.parameters
        rng = stream(self.seed, Purpose.MOMENTS)
        theta = parameters.vector(parameters.base)
        count = self.options.starts or (_SIGNED_STARTS if self.signed.any() else 1)
        if self.evolves:
            count = max(self.options.population * parameters.size, 5)
        typical = np.sqrt(np.mean(theta[self.signed] ** 2)) if self.signed.any() else 0
        noise = rng.standard_normal((count, parameters.size))
        candidates = np.where(self.signed, (typical or _SIGNED_SIZE) * noise, theta + self.scatter * noise)
        # At zero, a field's amplitude has no gradient to leave by.
        candidates[0] = np.where(self.signed & (typical == 0), candidates[0], theta)
        candidates = np.clip(candidates, parameters.lower, parameters.upper)
        return MomentState(candidates, self._steps(candidates[0]), 0, 0, 0, False, np.empty(0))

    def evolve(self, state: MomentState) -> MomentState:
        """Run some generations of differential evolution. After the last, only the best member goes on."""
        parameters = self.parameters
        costs = []
        theta = parameters.vector(parameters.base)
        centre = np.where(self.signed, 0, theta)
        reach = _EVOLUTION_REACH + self.signed * np.abs(theta)
        bounds = np.maximum(centre - reach, parameters.lower), np.minimum(centre + reach, parameters.upper)
        count = min(_ROUND, self.options.generations - state.generations)

        def record(intermediate_result: OptimizeResult) -> None:
            costs.append(intermediate_result.fun)

        result = differential_evolution(
            lambda thetas: np.sum(self.residuals(state.steps, thetas.T) ** 2, axis=1),
            np.transpose(bounds),
            init=state.candidates,
            maxiter=count,
            tol=0,
            polish=False,
            vectorized=True,
            updating="deferred",
            callback=record,
            rng=stream(self.seed, Purpose.MOMENTS, state.rounds),
        )
        generations = state.generations + count
        population = result.population[np.argsort(result.population_energies)]
        return replace(
            state,
            candidates=population if generations < self.options.generations else population[:1],
            generations=generations,
            costs=np.concatenate([state.costs, costs]),
        )

    def descend(self, state: MomentState) -> MomentState:
        """Run some least-squares iterations from each candidate. The better half goes on."""
        count = min(_ROUND, self.options.max_iterations - state.iterations)
        runs = sorted((self._least_squares(state.steps, x, count) for x in state.candidates), key=lambda r: r[1][-1])
        theta, costs = runs[0]
        steps = self._steps(theta, state.steps)
        # The number of shapes times the cost is roughly a chi-square.
        gain = self.cost.count * (costs[0] - costs[-1])
        left = self.cost.count * costs[-1]
        settled = gain < _NO_GAIN * (self.parameters.size + left)
        return replace(
            state,
            candidates=np.array([x for x, _ in runs[: max(len(runs) // 2, 1)]]),
            steps=steps,
            iterations=state.iterations + count,
            converged=bool(len(runs) == 1 and steps == state.steps and settled and count == _ROUND),
            costs=np.minimum.accumulate(np.concatenate([state.costs, costs])),
        )

    def _least_squares(self, steps: int, theta: Array, count: int) -> tuple[Array, list[float]]:
        costs: list[float] = []

        def residuals(x: Array) -> Array:
            values = self.cost.residuals(steps, x[None])[0]
            costs.append(min([float(values @ values), *costs]))
            return values

        # The solver sizes its first step by the starting point, so it is given the offset from theta.
        result = least_squares(
            lambda offset: residuals(theta + offset),
            np.zeros(len(theta)),
            lambda offset: self.jacobian(steps, theta + offset),
            bounds=(self.parameters.lower - theta - 1e-6, self.parameters.upper - theta + 1e-6),
            ftol=1e-5,
            max_nfev=count + 1,
        )
        return np.clip(theta + result.x, self.parameters.lower, self.parameters.upper), costs
