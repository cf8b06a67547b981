"""Find a study's alignment, with its semilandmarks and its symmetry."""

from dataclasses import replace

import numpy as np

from ..core.arrays import Array
from ..core.model import radius
from ..core.parallel import stream_keys
from ..inference.cross_sectional import starting_model
from ..inference.effects import precision_of
from ..inference.linear.fit import LinearOptions, fit_linear
from ..io.landmarks import Landmarks, listing
from ..io.memory import require_memory
from ..model_setup.build import alignment_for, set_up_model
from ..model_setup.plan import Plan
from ..notices import note
from ..shapes.alignment.mirror import WHOLE
from ..shapes.alignment.procrustes import Alignment
from ..shapes.alignment.sliding import CRITERIA
from ..stats.descriptive import mean_shape
from ..stats.sample import Sample
from ..values import BadKey

_FEWEST = 3  # Shapes, for a covariance to slide by
_KEY_STEPS = 2**24  # To the reference's radius: far finer than any measurement, and far coarser than rounding error


def fitted_alignment(plan: Plan, data: Landmarks, template: Landmarks | None) -> Alignment:
    """`data` are the training shapes. What the config leaves open is as the source fit had it."""
    spec = plan.data
    earlier = plan.source.alignment or Alignment("none", np.empty(0))
    topology = data.topology
    criterion = (spec.slide or earlier.criterion or next(iter(CRITERIA))) if topology.slides else None
    part = (spec.part or earlier.part) if topology.pairs else WHOLE
    _require_their_keys(plan, data)
    found = replace(alignment_for(plan, template, data.shapes), topology=topology, criterion=criterion, part=part)
    if (criterion or topology.pairs) and (unseen := np.isnan(found.reference[:, 0])).any():
        labels = listing(np.array(data.landmark_names)[unseen])
        raise BadKey("data.path", f"has landmarks that no shape shows: {labels}. Choose others in data.landmarks")
    if criterion:
        require_memory(100.0 * found.reference.size**2, "sliding so many landmarks", "Choose fewer in data.landmarks")
        note(f"{len(topology.sliders) + len(topology.surface)} landmarks slide, by {CRITERIA[criterion]}")
    if plan.source.alignment and not plan.needs.fitting:
        _require_as_fitted(found, earlier)
    by_model = criterion == "model"
    if by_model and earlier.precision is not None and _rules(found) == _rules(earlier):
        return replace(found, precision=earlier.precision)
    if not (plan.source.alignment or template):
        found = found.refitted(data.shapes)
    return replace(found, precision=_pilot_precision(plan, data, found)) if by_model else found


def keys_as_read(data: Landmarks, reference: Array) -> np.ndarray:
    """Return the key of each shape's random stream, from its coordinates before any reflection or alignment.

    They are measured from the `reference`, so that other units or another origin give a study the same numbers.
    """
    points = reference[~np.isnan(reference[:, 0])]
    relative = (data.as_read().shapes - points.mean(0)) / (radius(points) or 1.0)
    return stream_keys(np.round(relative * _KEY_STEPS))


def _require_their_keys(plan: Plan, data: Landmarks) -> None:
    if plan.data.slide and not data.topology.slides:
        raise BadKey("data.slide", "needs data.sliders or data.surface, which say which landmarks slide")
    if plan.data.part not in (None, WHOLE) and not (data.topology.pairs or plan.data.side):
        raise BadKey("data.part", "needs data.pairs for a symmetric object, or data.side for paired organs")


def _rules(alignment: Alignment) -> dict[str, object]:
    topology = alignment.topology
    slid = {"sliders": topology.sliders, "surface": topology.surface} if alignment.criterion else {}
    return {"sliders": (), "surface": (), **slid, "slide": alignment.criterion, "part": alignment.part}


def _require_as_fitted(found: Alignment, earlier: Alignment) -> None:
    for key, value in _rules(earlier).items():
        if _rules(found)[key] != value:
            raise BadKey(f"data.{key}", "is not as model.from was fitted. Remove it to use the fit's own, or fit again")


def _pilot_precision(plan: Plan, data: Landmarks, alignment: Alignment) -> Array:
    """Fit the config's layers to shapes that slid by Procrustes distance, whose place along a curve they ignore."""
    if len(data.names) < _FEWEST:
        raise BadKey("data.slide", f"is model, which takes {_FEWEST} or more shapes. Choose procrustes or bending")
    pilot = replace(alignment, method="similarity", part=WHOLE)
    sample = Sample.plain(pilot.transform(pilot.slide(data.shapes[~data.empty])))
    layers = tuple(x for x in plan.model.noise or () if x.during != "time")
    spec = replace(plan.model, template="mean", momentum="zero", noise=layers, pose="integrated", modes=0)
    template = replace(data, shapes=mean_shape(sample.shapes)[None], names=["template"])
    setup = set_up_model(replace(plan, model=spec), template, pilot, None, sample, None)
    estimated = setup.estimated(None, ["amplitudes"])
    model = fit_linear(starting_model(setup, sample, estimated), sample.shapes, estimated, LinearOptions()).model
    return precision_of(replace(model, pose=pilot.motion_only)).to_array()
