"""Rank shapes: by how the fitted ones fared when left out, or else among those that the model simulates."""

from ..core.model import Model
from ..shapes.alignment.procrustes import Alignment
from ..shapes.sample import Sample
from .atypicality import Atypicality, atypicality
from .cross_validation.assessment import Assessment, assess
from .cross_validation.calibration import Calibration
from .endpoints import Endpoints


def ranked(
    model: Model, sample: Sample, simulated: Endpoints, alignment: Alignment, calibration: Calibration | None, seed: int
) -> tuple[Atypicality, Assessment | None]:
    """Each shape is judged given its covariates. The verdict is the calibration's, if there is one."""
    adjusted = alignment.transform(sample.adjusted) if len(sample.effects) else sample.shapes
    found = atypicality(adjusted, simulated, alignment, seed)
    if not calibration:
        return found, None
    assessment = assess(calibration, model, alignment, sample)
    return assessment.of_atypicality(found), assessment
