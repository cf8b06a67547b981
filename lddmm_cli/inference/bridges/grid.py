"""Find how many time steps a model needs, by trying ever finer grids."""

from ...core.model import Model
from ...core.route import bridge_steps
from ...core.simulation import step_error

# The coarsest grid that is tried. A round number, not tuned.
_MIN_STEPS = 10
# The error that will do, as a share of the shapes' spread. It adds its square, about 2%, to their variance.
_ACCEPTABLE_ERROR = 0.15


class StepTrials:
    """Measure one model's error of integration on grids of bridge steps, and remember each grid's result."""

    def __init__(self, model: Model) -> None:
        self.model = model
        self._errors: dict[int, float] = {}

    def error(self, steps: int) -> float:
        """Return how far the ends of trial paths move if so many steps are halved, as a share of the shapes' spread."""
        if steps not in self._errors:
            self._errors[steps] = self._measure(steps)
        return self._errors[steps]

    def _measure(self, steps: int) -> float:
        """Run the trial paths for one grid. A subclass overrides this for a model whose paths take another route."""
        dt = bridge_steps(self.model.time, steps)
        return step_error(self.model, dt)

    def steps_needed(self, max_steps: int = 80) -> int:
        """Return the first of 10, 20, 40, ... steps whose error is small beside the spread of the model's shapes.

        The doubling stops once it reaches `max_steps`, whatever the error is there.
        """
        steps = _MIN_STEPS
        while steps < max_steps and self.error(steps) > _ACCEPTABLE_ERROR:
            steps *= 2
        return steps
