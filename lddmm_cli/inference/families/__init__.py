"""Choose between the two model families: independent shapes, and subjects that are followed through time.

`interface.py` defines `ModelFamily`, which is all that a command needs to fit, score, rank and check a model.
`shapes.py` implements it for independent shapes, and `series.py` for series of visits. A command gets its family once,
from `family_of`, and never asks again which one it has.

A single shape is not treated as a series of one visit: it would lose the shared proposal and the low-rank algebra.
"""

from ...core.model import Model
from .interface import ModelFamily, Ranking
from .series import Longitudinal
from .shapes import CrossSectional

__all__ = ["CrossSectional", "Longitudinal", "ModelFamily", "Ranking", "family_of"]


def family_of(model: Model) -> ModelFamily:
    """Return the family of a model: `Longitudinal` if it has a course through time, and else `CrossSectional`."""
    if model.course:
        return Longitudinal()
    return CrossSectional()
