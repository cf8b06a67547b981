"""Find a study's alignment: its method and reference, how its semilandmarks slide, and which part of it is kept.

There are n shapes of N landmarks in d dimensions. The *source fit* is the result that `model.from` names, if any.
See "Semilandmarks" and "Symmetry" in docs/methods/inference.md.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..core.arrays import Array, Integers
from ..core.model import radius
from ..core.parallel import stream_keys
from ..inference.cross_sectional import starting_model
from ..inference.effects import linearised_precision
from ..inference.linear.fit import LinearOptions, fit_linear
from ..io.landmarks import Landmarks, format_list
from ..io.memory import require_memory
from ..model_setup.build import choose_reference_alignment, set_up_model
from ..model_setup.plan import Plan
from ..notices import note
from ..shapes.alignment.mirror import WHOLE
from ..shapes.alignment.procrustes import Alignment
from ..shapes.alignment.sliding import SLIDING_CRITERIA
from ..shapes.topology import LandmarkGroups
from ..stats.descriptive import mean_shape
from ..stats.sample import Sample
from ..values import ConfigKeyError

# The fewest shapes from which a covariance to slide by is fitted. A bare minimum, not tuned.
_MIN_SHAPES_TO_SLIDE_BY_MODEL = 3

# The memory that sliding is allowed for each entry of an (N d, N d) matrix, in bytes.
# A rough figure, which leaves room for a dozen such matrices.
_SLIDING_BYTES_PER_ENTRY = 100.0

# Before coordinates become the key of a random stream, they are rounded to this many steps to the reference's radius.
# A judgement: such a step is far finer than any measurement, and far coarser than rounding error.
_KEY_STEPS_PER_RADIUS = 2**24


class _ReshapingRules(NamedTuple):
    """Hold what an alignment does to a shape beside moving it. The fields are named as the keys under `data` are."""

    sliders: LandmarkGroups  # The semilandmarks that slide along curves, each between its neighbours
    surface: tuple[int, ...]  # The semilandmarks that slide over a surface
    slide: str | None  # The criterion of sliding, or None if nothing slides
    part: str  # The part of a symmetric object that is kept


def fit_alignment(plan: Plan, training: Landmarks, template: Landmarks | None) -> Alignment:
    """Return the alignment that the plan asks for, with its reference, its criterion of sliding and its kept part.

    What the config leaves open is as the source fit had it. The reference comes from the source fit, or else from the
    given `template`, or else from the `training` shapes. Under `slide: model`, the alignment also carries the
    precision to slide by, which is inherited or else fitted to the training shapes.
    """
    source_alignment = plan.source.alignment
    _require_keys_for_slide_and_part(plan, training)
    alignment = _configured_alignment(plan, training, template)

    if alignment.criterion or alignment.topology.pairs:
        _require_complete_reference(alignment, training)
    if alignment.criterion:
        matrix_bytes = _SLIDING_BYTES_PER_ENTRY * alignment.reference.size**2
        require_memory(matrix_bytes, "sliding so many landmarks", "Choose fewer in data.landmarks")
        slider_count = len(alignment.topology.sliders) + len(alignment.topology.surface)
        note(f"{slider_count} landmarks slide, by {SLIDING_CRITERIA[alignment.criterion]}")

    if source_alignment and not plan.needs.fitting:
        _require_rules_of_source(alignment, source_alignment)
    if not source_alignment and not template:
        alignment = alignment.refit_reference(training.shapes)

    if alignment.criterion != "model":
        return alignment

    precision = None
    if source_alignment and _reshaping_rules(alignment) == _reshaping_rules(source_alignment):
        precision = source_alignment.precision
    if precision is None:
        precision = _fit_sliding_precision(plan, training, alignment)
    return replace(alignment, precision=precision)


def stream_keys_as_read(data: Landmarks, reference: Array) -> Integers:
    """Return the key `(n,)` of each shape's random stream, from its coordinates before any reflection or alignment.

    The coordinates are measured from the centroid of the `reference` `(N, d)` and in units of its radius, so that
    other units or another origin give a study the same numbers.
    """
    reference_points = reference[~np.isnan(reference[:, 0])]
    unit_length = radius(reference_points)
    if unit_length == 0:  # A single point has no size.
        unit_length = 1.0

    relative_shapes = (data.undo_reflections().shapes - reference_points.mean(0)) / unit_length
    return stream_keys(np.round(relative_shapes * _KEY_STEPS_PER_RADIUS))


def _configured_alignment(plan: Plan, training: Landmarks, template: Landmarks | None) -> Alignment:
    """Return a first alignment, with the criterion and the part of the config, else the source fit's, else defaults."""
    source_alignment = plan.source.alignment or Alignment("none", np.empty(0))
    topology = training.topology

    criterion = None
    if topology.has_semilandmarks:
        default_criterion = next(iter(SLIDING_CRITERIA))
        criterion = plan.data.slide or source_alignment.criterion or default_criterion

    part = WHOLE
    if topology.pairs:
        part = plan.data.part or source_alignment.part

    alignment = choose_reference_alignment(plan, template, training.shapes)
    return replace(alignment, topology=topology, criterion=criterion, part=part)


def _require_keys_for_slide_and_part(plan: Plan, data: Landmarks) -> None:
    """Refuse `data.slide` if no landmark slides, and `data.part` if the shapes have no sides."""
    if plan.data.slide and not data.topology.has_semilandmarks:
        raise ConfigKeyError("data.slide", "needs data.sliders or data.surface, which say which landmarks slide")

    has_sides = data.topology.pairs or plan.data.side
    if plan.data.part not in (None, WHOLE) and not has_sides:
        raise ConfigKeyError("data.part", "needs data.pairs for a symmetric object, or data.side for paired organs")


def _require_complete_reference(alignment: Alignment, data: Landmarks) -> None:
    """Refuse data with a landmark that is missing from every shape, and so from the alignment's reference."""
    is_missing = np.isnan(alignment.reference[:, 0])
    if is_missing.any():
        labels = format_list(np.array(data.landmark_names)[is_missing])
        raise ConfigKeyError(
            "data.path", f"has landmarks that no shape shows: {labels}. Choose others in data.landmarks"
        )


def _reshaping_rules(alignment: Alignment) -> _ReshapingRules:
    """Return how an alignment slides and which part it keeps. Without a criterion, its semilandmarks do not count."""
    topology = alignment.topology
    return _ReshapingRules(
        sliders=topology.sliders if alignment.criterion else (),
        surface=topology.surface if alignment.criterion else (),
        slide=alignment.criterion,
        part=alignment.part,
    )


def _require_rules_of_source(alignment: Alignment, source_alignment: Alignment) -> None:
    """Refuse an alignment that slides otherwise than the source fit's did, or keeps another part."""
    rules = _reshaping_rules(alignment)._asdict()
    source_rules = _reshaping_rules(source_alignment)._asdict()
    for key, source_value in source_rules.items():
        if rules[key] != source_value:
            raise ConfigKeyError(
                f"data.{key}", "is not as model.from was fitted. Remove it to use the fit's own, or fit again"
            )


def _fit_sliding_precision(plan: Plan, training: Landmarks, alignment: Alignment) -> Array:
    """Return the precision `(N d, N d)` by which semilandmarks slide under `slide: model`.

    It comes from a pilot: a linear fit of the config's layers, without modes or noise in time, to whole shapes that
    slid by Procrustes distance and were aligned by a similarity. That fit ignores where along its curve a point lies.
    The precision ignores only the pose, since it has to choose that place.
    """
    if len(training.names) < _MIN_SHAPES_TO_SLIDE_BY_MODEL:
        raise ConfigKeyError(
            "data.slide",
            f"is model, which takes {_MIN_SHAPES_TO_SLIDE_BY_MODEL} or more shapes. Choose procrustes or bending",
        )

    pilot_alignment = replace(alignment, method="similarity", part=WHOLE)
    slid_shapes = pilot_alignment.slide(training.shapes[~training.empty_shape_mask])
    sample = Sample.from_shapes(pilot_alignment.transform(slid_shapes))

    baseline_layers = tuple(layer for layer in plan.model.noise or () if layer.during != "time")
    pilot_spec = replace(
        plan.model, template="mean", momentum="zero", noise=baseline_layers, pose="integrated", modes=0
    )
    template = replace(training, shapes=mean_shape(sample.shapes)[None], names=["template"])
    setup = set_up_model(
        replace(plan, model=pilot_spec),
        template,
        alignment=pilot_alignment,
        clock=None,
        training=sample,
        replicates=None,
    )

    estimated_keys = setup.parameters_to_estimate(None, ["amplitudes"])
    start = starting_model(setup, sample, estimated_keys)
    pilot_model = fit_linear(start, sample.shapes, estimated_keys, LinearOptions()).model
    return linearised_precision(replace(pilot_model, pose=pilot_alignment.motion_only)).to_array()
