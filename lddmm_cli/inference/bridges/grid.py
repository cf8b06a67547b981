"""Find how many time steps a model needs."""

from ...core.model import Model
from ...core.route import bridge_steps
from ...core.simulation import step_error

_FEWEST_STEPS = 10
_SMALL_ERROR = 0.15  # Of the shapes' spread: it adds about 2% to their variance.


class StepTrials:
    """Find the errors of one model on grids of bridge steps. Each grid is tried once."""

    def __init__(self, model: Model) -> None:
        self.model = model
        self._errors: dict[int, float] = {}

    def error(self, steps: int) -> float:
        if steps not in self._errors:
            self._errors[steps] = self._measure(steps)
        return self._errors[steps]

    def _measure(self, steps: int) -> float:
        return step_error(self.model, bridge_steps(self.model.time, steps))

    def enough(self, most: int = 80) -> int:
        """Return a number of steps whose error is small beside the model's own spread."""
        steps = _FEWEST_STEPS
        while steps < most and self.error(steps) > _SMALL_ERROR:
            steps *= 2
        return steps
