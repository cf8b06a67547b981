"""Rank shapes: by how the fitted ones fared when left out, or else among those that the model simulates."""

from ..core.model import Model
from ..shapes.alignment import Frame
from ..shapes.sample import Sample
from .atypicality import Atypicality, atypicality
from .endpoints import Endpoints
from .left_out.calibration import Calibration
from .left_out.verdict import Verdict, judge


def ranked(
    model: Model, sample: Sample, simulated: Endpoints, frame: Frame, calibration: Calibration | None, seed: int
) -> tuple[Atypicality, Verdict | None]:
    """Each shape is judged given its covariates. The verdict is the calibration's, if there is one."""
    adjusted = frame.align(sample.adjusted) if len(sample.effects) else sample.shapes
    found = atypicality(adjusted, simulated, frame, seed)
    if not calibration:
        return found, None
    verdict = judge(calibration, model, frame, sample)
    return verdict.of_atypicality(found), verdict
